// What the farm keeps and removes, and what it does for a cache that misbehaves.
import * as fs from "node:fs";
import { basename, join } from "node:path";
import { expect } from "vitest";
import { test } from "../farm/fixture.ts";
import { startHttpCache } from "../farm/http-cache.ts";
import { startNginx, WEBDAV } from "../farm/nginx.ts";
import { until } from "../farm/process.ts";
import { remoteStore, signingKey } from "../farm/remote-store.ts";

const cacheTable = (url, key, more = "") =>
  `[caches.team]\nurl = "${url}"\nsecretKeyFile = "${key.file}"\n${more}\n`;
const narinfoOf = (path) => `${basename(path).slice(0, 32)}.narinfo`;

function age(directory) {
  for (const name of fs.readdirSync(directory, { recursive: true }))
    fs.utimesSync(join(directory, name), 1e9, 1e9);
}

test("a pin outlasts the collector and a trim over WebDAV, and what was trimmed comes back when needed", async ({
  lab,
}) => {
  const [nginx, key] = await Promise.all([startNginx(lab, WEBDAV), signingKey(lab, "team")]);
  const { build, view, scheduler } = await remoteStore(lab, { config: cacheTable(nginx.url, key) });
  const cached = (path) => fs.existsSync(join(nginx.root, narinfoOf(path)));
  const other = await build(`where "other"`, { salt: "s" }).out();
  const [release] = (await lab.build("chain 2", [], { hook: null, maxJobs: 1 }).ok()).lines;
  await lab.drover(["pin", "release", release]).ok();
  expect((await lab.json("pin")).pins).toMatchObject([{ name: "release", paths: [release] }]);
  expect(
    (await view.run("nix-store", ["--gc", "--print-roots", "--store", view.store]).ok()).stdout,
  ).toMatch(`drover-pins/release/${basename(release)}`);
  await lab.drover(["uploads", "--wait"]).ok();

  const trim = () => {
    age(nginx.root);
    return lab.json("trim", "team", "--older-than", "1d", "--nar-grace", "0");
  };
  expect(await trim()).toMatchObject({ keptPaths: 2, deletedPaths: 1 });
  expect([cached(release), cached(other)]).toEqual([true, false]);
  // A scheduler relies on its recent uploads, which only this test can have made old.
  await scheduler.destroy();
  await lab.serve();
  await build(`where "other"`, { salt: "s", client: "ann" }).ok();
  await lab.drover(["unpin", "release"]).ok();
  await lab.drover(["uploads", "--wait"]).ok();
  expect(cached(other)).toBe(true);
  expect(await trim()).toMatchObject({ keptPaths: 0 });
  expect(fs.readdirSync(join(nginx.root, "nar"))).toEqual([]);
  expect((await lab.drover(["unpin", "release"]).done).stderr).toContain('no pin "release"');
});

test("a cache is trimmed on its schedule", async ({ lab }) => {
  const [key, directory] = [await signingKey(lab, "team"), join(lab.dir, "cache")];
  const [path] = (await lab.client.run("nix-store", ["--add", lab.write("note", "hi")]).ok()).lines;
  lab.configure(cacheTable(`file://${directory}`, key));
  await lab.drover(["uploads", "add", path, "--wait"]).ok();
  age(directory);
  const scheduler = await lab.serve(
    cacheTable(`file://${directory}`, key, `trim = { schedule = "* * * * * *", olderThan = "1d" }`),
  );
  await scheduler.says(/"cache trimmed".*"deletedPaths":1/);
  expect([
    fs.existsSync(join(directory, narinfoOf(path))),
    fs.readdirSync(join(directory, "nar")).length,
  ]).toEqual([false, 1]);
});

test("the least recently used output is collected, and is then served from the farm's cache", async ({
  lab,
}) => {
  const key = await signingKey(lab, "team");
  const { build, view, has, storeOf } = await remoteStore(lab, {
    config: cacheTable(`file://${lab.dir}/cache`, key),
    gateway: `maxSize = "12MiB"`,
  });
  const blob = async (name) => {
    const path = await build(`blob "${name}" 3`, { salt: "s" }).out();
    await lab.drover(["uploads", "--wait"]).ok();
    return path;
  };
  const [first, second] = [await blob("first"), await blob("second"), await blob("third")];
  await blob("first");
  const fourth = await blob("fourth");
  await until("a collection", () => !has(view, second));
  expect([first, fourth].map((path) => has(view, path))).toEqual([true, true]);

  const reader = lab.host("reader", {
    conf: `substituters = ${storeOf("ann")}\ntrusted-public-keys = ${key.publicKey}`,
  });
  await reader.run("nix-store", ["-r", second]).ok();
  expect(has(reader, second)).toBe(true);
});

test("the host's post-build hook runs for the gateway's builds, reads their outputs, and is tried again", async ({
  lab,
}) => {
  const hook = lab.script(
    "hook",
    `[ -e ${lab.dir}/ready ] || { echo not yet >&2; exit 1; }\ncat $OUT_PATHS > ${lab.dir}/seen\nnix-store -q --deriver $OUT_PATHS >> ${lab.dir}/seen\necho $DRV_PATH >> ${lab.dir}/seen`,
  );
  await lab.client.verify();
  const { build } = await remoteStore(lab, { env: { NIX_CONFIG: `post-build-hook = ${hook}` } });
  await build(`job "pushed" "echo contents > $out"`).ok();
  const failed = await lab.drover(["uploads", "--wait"]).done;
  expect([failed.code, failed.stdout]).toEqual([1, expect.stringMatching(/stuck.*not yet/)]);
  lab.write("ready", "");
  await lab.drover(["uploads", "--wait"]).ok();
  expect(fs.readFileSync(join(lab.dir, "seen"), "utf8")).toMatch(
    /^contents\n.*\n.*-pushed\.drv\n$/,
  );
});

test("an upload waits while a directory's disk is away, and --timeout gives up", async ({
  lab,
}) => {
  const [key, disk] = [await signingKey(lab, "team"), join(lab.dir, "disk")];
  await lab.serve(cacheTable(`file://${disk}/cache`, key));
  const add = async (name, ...flags) => {
    const [path] = (await lab.client.run("nix-store", ["--add", lab.write(name, name)]).ok()).lines;
    return lab.drover(["uploads", "add", path, "--wait", ...flags]).done;
  };
  expect((await add("first")).code).toBe(0);
  fs.renameSync(disk, `${disk}-away`);
  fs.mkdirSync(disk);
  const waited = await add("second", "--timeout", "1s");
  expect([waited.code, fs.readdirSync(disk)]).toEqual([1, []]);
  expect(waited.stdout).toContain("Is its disk mounted?");
  fs.renameSync(`${disk}-away`, disk);
  await lab.drover(["uploads", "--wait"]).ok();
  expect(fs.readdirSync(`${disk}/cache`).filter((name) => name.endsWith(".narinfo"))).toHaveLength(
    2,
  );
});

test("a server that refuses to overwrite gets two outputs with equal contents, and passes check twice", async ({
  lab,
}) => {
  const [cache, key] = await Promise.all([startHttpCache(lab), signingKey(lab, "team")]);
  cache.intercept = ({ method, url }, response) =>
    method === "PUT" && cache.objects.has(url.slice(1)) && response.writeHead(403).end();
  lab.configure(
    cacheTable(`${cache.url}?write-nar-listing=true`, key, `upstream = ["${cache.url}/dead"]`),
  );
  const { lines } = await lab.client
    .run("nix-store", ["--add", lab.write("one", "same"), lab.write("two", "same")])
    .ok();
  for (const path of lines) await lab.drover(["uploads", "add", path, "--wait"]).ok();
  expect(lines.map((path) => cache.objects.has(narinfoOf(path)))).toEqual([true, true]);
  const { caches, warnings } = await lab.json("check");
  expect(caches[0].problems).toEqual([
    { message: expect.stringMatching(/upstream: .*dead: it has no nix-cache-info/) },
  ]);
  expect(warnings).toEqual([{ message: expect.stringContaining("write-nar-listing") }]);
});

test("a scheduler that is killed the moment a client has its output loses no upload, log or statement", async ({
  lab,
}) => {
  const [cache, key] = await Promise.all([startHttpCache(lab), signingKey(lab, "team")]);
  cache.intercept = (_, response) => response.writeHead(503).end();
  const config = `${cacheTable(cache.url, key, "substitute = false")}[provenance]\nsecretKeyFile = "${key.file}"`;
  const { build, scheduler } = await remoteStore(lab, { config });
  const path = await build(`job "last" "echo a line; echo > $out"`).out();
  await scheduler.destroy();
  cache.intercept = undefined;
  await lab.drover(["uploads", "--wait"]).ok();
  expect([...cache.objects.keys()]).toEqual(
    expect.arrayContaining([
      narinfoOf(path),
      expect.stringMatching(/^log\/.*-last/),
      expect.stringMatching(/^provenance/),
    ]),
  );
});
