import { createHash } from "node:crypto";
import pLimit from "p-limit";
import { nix32 } from "../src/nix/index.ts";
import { openObjectStore } from "../src/publish/index.ts";
import { startMinio } from "../test/farm/minio.ts";
import { readProc } from "../test/farm/process.ts";
import { signingKey } from "../test/farm/remote-store.ts";
import { figure, target, title } from "./report.ts";

const SCALE = Number(process.env.SCALE ?? 1);
const hashOf = (text, bytes) =>
  nix32(createHash("sha256").update(text).digest().subarray(0, bytes));
const nameOf = (index) => `${hashOf(`path ${index}`, 20)}-package-${index}`;

/** Each path refers to up to eight earlier ones. */
async function fill(url, count) {
  const store = await openObjectStore(url);
  const put = (key, text) =>
    store.put(key, Buffer.from(text), "text/plain", new AbortController().signal);
  await put("nix-cache-info", "StoreDir: /nix/store\n");
  await pLimit(32).map(
    Array.from({ length: count }, (_, index) => index),
    async (index) => {
      const nar = `nar/${hashOf(`nar ${index}`, 32)}.nar.zst`;
      const references = new Set(
        [2, 3, 5, 8, 13, 50, 200, 1000].map((step) => nameOf(Math.floor(index / step))),
      );
      await put(nar, "nar");
      await put(
        `${nameOf(index).slice(0, 32)}.narinfo`,
        `StorePath: /nix/store/${nameOf(index)}\nURL: ${nar}\nNarHash: sha256:${hashOf(nar, 32)}\nNarSize: 8\nReferences: ${[...references].join(" ")}\nDeriver: ${nameOf(-index)}.drv\nSig: a:${"b".repeat(88)}\n`,
      );
    },
  );
  store.close();
}

export async function trim(lab) {
  title("Trimming every path of a cache in MinIO, with its NAR");
  const [minio, key] = await Promise.all([startMinio(lab), signingKey(lab, "team")]);
  Object.assign(process.env, minio.env);
  // Ages are measured by the time of the trim's lock in MinIO's listing, so this makes that later.
  const later = lab.write(
    "later.cjs",
    `const time = Date.prototype.getTime, since = Date.now();
    Date.prototype.getTime = function () { const ms = time.call(this); return ms > since - 1000 && new Error().stack.includes(".list") ? ms + 864e5 : ms; };`,
  );
  const runs = [];
  for (const count of [10_000 * SCALE, 100_000 * SCALE]) {
    const url = minio.url.replace("?", `/${count}?`);
    await fill(url, count);
    await new Promise((resolve) => setTimeout(resolve, 2000));
    lab.configure(`[caches.c]\nurl = "${url}"\nsecretKeyFile = "${key.file}"`);
    const startedAt = performance.now();
    const run = lab.drover(["trim", "c", "--older-than", "1h", "--nar-grace", "0", "--json"], {
      ...minio.env,
      NODE_OPTIONS: `--require ${later}`,
    });
    let megabytes = 0;
    const watch = setInterval(() => {
      megabytes = Math.max(
        megabytes,
        Number(/VmHWM:\s*(\d+)/.exec(readProc(run.pid, "status"))?.[1] ?? 0) / 1000,
      );
    }, 100);
    const { deletedPaths } = JSON.parse(
      (await run.ok().finally(() => clearInterval(watch))).stdout,
    );
    if (deletedPaths !== count) throw new Error(`${deletedPaths} of ${count} paths were deleted`);
    runs.push({ seconds: (performance.now() - startedAt) / 1000, megabytes });
    figure(`${count} paths`, `${runs.at(-1).seconds.toFixed(1)} s, ${megabytes.toFixed(0)} MB`);
  }
  target("peak RSS", runs[1].megabytes, "< 300", " MB");
  target("ten times the paths cost", runs[1].seconds / runs[0].seconds, "<= 13", " times");
}
