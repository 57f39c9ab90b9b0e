import * as fs from "node:fs";
import { basename, join } from "node:path";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { readUrlOf } from "../../src/config/index.ts";
import { parseConfig } from "../../src/config/load.ts";
import { nix32 } from "../../src/nix/index.ts";
import { formatNarinfo } from "../../src/publish/cache/narinfo.ts";
import { CacheRefusal } from "../../src/publish/index.ts";
import { abandonedReports, sourceAddressOf } from "../../src/publish/upload/index.ts";
import { formatJob, parseJob } from "../../src/publish/upload/upload-job.ts";
import { hashPart, Rig, STORE, sha256 } from "./upload-rig.ts";
import "../seed.ts";

const refuse = (status) => {
  throw new CacheRefusal(`refused with ${status}`, status);
};

test("the cache's closure is whole at every moment, whatever fails and whenever it is killed", () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(fc.array(fc.nat(), { maxLength: 3 }), { minLength: 1, maxLength: 12 }),
      fc.array(fc.constantFrom("ok", "ok", "ok", "ok", 503, 403, "kill"), {
        maxLength: 80,
        size: "max",
      }),
      async (graph, faults) => {
        const rig = new Rig();
        const paths = [];
        for (const [index, picks] of graph.entries()) {
          const references = index > 0 ? picks.map((pick) => paths[pick % index]) : [];
          paths.push(rig.path(`p${index}`, [...new Set(references)]));
        }
        const built = paths.filter((_, index) => (paths.length - index) % 3 === 1);
        let uploader = await rig.uploader();
        let killed = false;
        let step = 0;
        rig.fault = () => {
          const fault = faults[step++] ?? "ok";
          if (typeof fault === "number") refuse(fault);
          if (fault !== "kill") return;
          killed = true;
          void uploader.close();
          return new Promise(() => {});
        };
        await Promise.all(built.map((path) => rig.built(uploader, path)));
        const queued = () => fs.readdirSync(rig.queue).length;
        for (await rig.until(() => killed || !queued()); queued(); ) {
          const unsent = built.filter((path) => !rig.has(path));
          expect(rig.held).toEqual(expect.arrayContaining(unsent));
          killed = false;
          const paused = rig.fault;
          rig.fault = () => {};
          uploader = await rig.uploader();
          rig.fault = paused;
          await rig.until(() => killed || !queued());
        }
        expect(rig.violations).toEqual([]);
        expect(built.filter((path) => !rig.has(path))).toEqual([]);
        expect(built.filter((path) => !rig.objects.has(`log/${basename(path)}.drv`))).toEqual([]);
        expect(rig.held).toEqual([]);
        await uploader.close();
      },
    ),
    { numRuns: 40 },
  ));

test("a cache that is away for hours costs few requests, and gets everything afterwards", async () => {
  const rig = new Rig();
  const uploader = await rig.uploader();
  rig.fault = () => refuse(503);
  const paths = Array.from({ length: 200 }, (_, index) => rig.path(`p${index}`));
  for (const path of paths) await rig.built(uploader, path);
  await rig.clock.step(2 * 3_600_000);
  const [report] = uploader.reports(1);
  expect(report).toMatchObject({ waiting: 200, oldestSeconds: 7200, problem: "refused with 503" });
  expect(report.uploads).toMatchObject([{ state: "retrying", reason: "refused with 503" }]);
  expect(rig.requests).toBeLessThan(800);
  expect(rig.logged).toHaveLength(1);
  expect([uploader.busy, uploader.pending, !!uploader.reports(0)[0].problem]).toEqual([
    false,
    true,
    true,
  ]);
  expect(rig.held.sort()).toEqual(paths.sort());
  rig.fault = () => {};
  await rig.drained(uploader);
  expect(uploader.reports(0)).toMatchObject([{ problem: undefined, totals: { uploaded: 200 } }]);
});

test("an empty cache is set up before anything is uploaded, for those who read it", async () => {
  const rig = new Rig();
  await (await rig.uploader()).initialiseCaches();
  expect([...rig.objects.keys()]).toEqual(["nix-cache-info"]);
});

test.each([100, 600_000])(
  "a corrupt NAR of %i bytes is not signed, and holds up only its referrers",
  async (size) => {
    const rig = new Rig();
    const uploader = await rig.uploader();
    const bad = rig.path("bad", [], Buffer.alloc(size));
    rig.paths.get(bad).nar[7] = 1;
    const [referrer, other] = [rig.path("referrer", [bad]), rig.path("other")];
    for (const path of [referrer, other]) await rig.built(uploader, path);
    await rig.until(() => rig.has(other) && uploader.reports(0)[0].problem, 100);
    expect(uploader.reports(0)[0].problem).toContain(`${bad}: its contents do not match`);
    expect([rig.has(bad), rig.has(referrer)]).toEqual([false, false]);
    rig.paths.get(bad).nar[7] = 0;
    await rig.drained(uploader);
    expect([rig.has(referrer), rig.violations]).toEqual([true, []]);
  },
);

test("upstream paths, other clients' builds and existing narinfos are left alone", async () => {
  const rig = new Rig();
  const uploader = await rig.uploader({ upstream: ["http://upstream"], clients: ["ci"] });
  const [libc, old, annsOwn] = ["libc", "old", "ann"].map((name) => rig.path(name));
  const app = rig.path("app", [libc, old]);
  rig.upstream.add(hashPart(libc));
  const theirs = Buffer.from(`StorePath: ${old}\nURL: theirs\nNarHash: x\n`);
  rig.objects.set(`${hashPart(old)}.narinfo`, theirs);
  await rig.built(uploader, annsOwn, "ann");
  await rig.built(uploader, app, "ci");
  await rig.drained(uploader);
  expect([app, libc, annsOwn].map((path) => rig.has(path))).toEqual([true, false, false]);
  expect(rig.objects.get(`${hashPart(old)}.narinfo`)).toBe(theirs);
  expect(uploader.reports(0)[0].totals).toMatchObject({ uploaded: 1, present: 1, upstream: 1 });
});

test("while the queue cannot be written, uploads are pinned, and written later", async () => {
  const rig = new Rig();
  const uploader = await rig.uploader();
  const obstacle = join(rig.stateDir, "uploads-v1");
  fs.writeFileSync(obstacle, "");
  const [first, second] = [rig.path("first"), rig.path("second")];
  await rig.built(uploader, first);
  await rig.drained(uploader);
  expect([rig.has(first), rig.held]).toEqual([true, []]);

  rig.fault = () => refuse(503);
  await rig.built(uploader, second);
  expect(uploader.reports(0)[0].problem).toContain("cannot write the queue");
  expect(rig.held).toEqual([second]);
  fs.rmSync(obstacle);
  await rig.until(() => rig.pins.size === 0);
  expect(rig.held).toEqual([second]);
  await uploader.close();
  rig.fault = () => {};
  await rig.drained(await rig.uploader());
  expect(rig.has(second)).toBe(true);
});

test("two schedulers that share the queue both see it empty, and lose nothing", async () => {
  const rig = new Rig();
  const old = await rig.uploader();
  rig.fault = () => refuse(503);
  let top = rig.path("base");
  for (let index = 0; index < 20; index++) {
    top = rig.path(`p${index}`, [top]);
    await rig.built(old, top);
  }
  const successor = await rig.uploader();
  expect(successor.reports(0)[0].waiting).toBe(20);
  rig.fault = () => {};
  await rig.drained(old);
  await rig.drained(successor);
  expect([rig.has(top), rig.violations, rig.held]).toEqual([true, [], []]);
});

test("a newer version's job stays, a vanished path is reported, and stray roots go", async () => {
  const rig = new Rig();
  fs.mkdirSync(rig.queue, { recursive: true });
  fs.writeFileSync(join(rig.queue, "1-a.json"), '{"version":2}');
  for (const id of ["1-a", "2-b"]) fs.symlinkSync("/nowhere", join(rig.queue, `${id}.0.root`));
  const uploader = await rig.uploader();
  const path = rig.path("collected");
  rig.paths.delete(path);
  await rig.built(uploader, path);
  await rig.until(() => uploader.reports(0)[0].waiting === 1);
  expect(uploader.reports(0)).toMatchObject([{ stuck: 1, totals: { lost: 1 } }]);
  expect(fs.readdirSync(rig.queue)).toEqual(["1-a.0.root", "1-a.json"]);
  expect(await abandonedReports(rig.stateDir, [], 0, 0)).toMatchObject([
    { name: "team", stuck: 1 },
  ]);
});

test("a cache for another store directory gets nothing", async () => {
  const rig = new Rig();
  rig.objects.set("nix-cache-info", Buffer.from("StoreDir: /gnu/store\n"));
  const uploader = await rig.uploader();
  await rig.built(uploader, rig.path("a"));
  await rig.until(() => uploader.reports(0)[0].problem);
  expect(uploader.reports(0)[0].problem).toContain('is for the store "/gnu/store"');
  expect(rig.objects.size).toBe(1);
});

test("a builder cannot add fields to a narinfo", () => {
  const rig = new Rig();
  const { info } = rig.paths.get(rig.path("a"));
  const forged = { ...info, signatures: ["a:AA==\nURL: x", "b:AA=="], ca: "fixed:x\nURL: x" };
  const file = { key: "nar/a", compression: "none", hash: "h", size: 1 };
  const text = formatNarinfo({ ...forged, references: [] }, file, ["k:AA=="]).toString();
  expect(text).toMatch(/\nReferences: \nSig: b:AA==\nSig: k:AA==\n$/);
});

test("a job survives its file, without the client's secrets, and no part of one is a job", () => {
  const env = { PATH: "/bin", NIX_CONFIG: "access-tokens = x", TOKEN: "x", NIX_STATE_DIR: "/s" };
  const store = sourceAddressOf({ ...STORE, nix: { ...STORE.nix, env } });
  expect(store.env).toEqual({ PATH: "/bin", NIX_STATE_DIR: "/s" });
  const paths = [new Rig().path("a")];
  fc.assert(
    fc.property(fc.string({ unit: "binary" }), fc.nat(), (uri, cut) => {
      const job = { paths, queuedAt: cut, pid: 1, store: { ...store, uri } };
      const text = formatJob(job);
      expect(parseJob(text)).toEqual(job);
      expect(parseJob(text.slice(0, cut % (text.length - 1)))).toBeUndefined();
    }),
  );
});

describe("[caches.NAME]", () => {
  const cache = (toml) =>
    parseConfig(`[caches.a]\nsecretKeyFile = "/k"\n${toml}`, "config.toml").caches.a;

  test.each([
    ['url = "ftp://x"', "caches.a.url: a cache's URL must begin with"],
    ['url = "file:///c"\nupstream = ["x"]', "caches.a.upstream.0"],
    ['url = "file:///c"\ntokenFile = "/t"', "only an http:// or https:// cache takes a token"],
    ['url = "s3://b"\nsubstitute = true', "set readUrl too"],
    ['url = "s3://b"\nreadUrl = "s3://b"', "caches.a.readUrl: expected an http(s)://"],
  ])("%j is refused", (toml, message) => {
    expect(() => cache(toml)).toThrow(message);
  });

  test.each([
    ['url = "file:///c"', "file:///c"],
    ['url = "file:///c"\nsubstitute = false', undefined],
    ['url = "file:///c"\nclients = ["local"]', undefined],
    ['url = "file:///c"\nclients = ["ci"]\nsubstitute = true', "file:///c"],
    ['url = "https://c"\ntokenFile = "/t"', undefined],
    ['url = "s3://b"', undefined],
    ['url = "s3://b"\nreadUrl = "https://b"', "https://b"],
  ])("with %j the planner reads %s", (toml, url) => {
    expect(readUrlOf(cache(toml))).toBe(url);
  });
});

describe("a server that answers wrongly", () => {
  const reasonOf = (uploader) => uploader.reports(1)[0].uploads[0]?.reason;

  test("a page in place of a narinfo is not taken for the path", async () => {
    const rig = new Rig();
    const [uploader, path] = [await rig.uploader(), rig.path("p")];
    const name = `${hashPart(path)}.narinfo`;
    rig.objects.set(name, Buffer.from("<html>Log in</html>"));
    await rig.built(uploader, path);
    await rig.until(() => reasonOf(uploader).includes("not that path's narinfo"));
    rig.objects.delete(name);
    await rig.drained(uploader);
    expect([rig.has(path), rig.violations]).toEqual([true, []]);
  });

  test("one refused NAR makes its 200 dependents stuck, and nothing is sent twice", async () => {
    const rig = new Rig();
    const uploader = await rig.uploader();
    const large = rig.path("large");
    const refused = `nar/${nix32(sha256(gzipSync(rig.paths.get(large).nar)))}.nar.gz`;
    let tries = 0;
    rig.fault = (name) => name === refused && ++tries && refuse(413);
    for (let n = 0; n < 200; n++) await rig.built(uploader, rig.path(`p${n}`, [large]));
    await rig.until(() => uploader.reports(0)[0].stuck === 200, 100);
    for (let minute = 0; minute < 10; minute++) await rig.clock.step(60_000);
    expect(reasonOf(uploader)).toContain("413");
    expect(tries).toBeLessThan(20);
    rig.fault = () => {};
    uploader.retryNow();
    await rig.drained(uploader);
    expect([rig.puts.length - new Set(rig.puts).size, rig.violations]).toEqual([0, []]);
  });

  test("a server that takes no logs, provenance or marks still gets the paths", async () => {
    const rig = new Rig();
    const uploader = await rig.uploader();
    rig.fault = (name) => /^(log|provenance|drover-v1)\//.test(name) && refuse(405);
    const path = rig.path("top", [rig.path("below")]);
    await rig.built(uploader, path);
    await rig.drained(uploader);
    expect([rig.has(path), uploader.reports(0)[0].warnings.length]).toEqual([true, 3]);
  });
});
