import { createHash, generateKeyPairSync } from "node:crypto";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { Readable } from "node:stream";
import { setImmediate as nextTurn } from "node:timers/promises";
import { gunzipSync } from "node:zlib";
import fc from "fast-check";
import { afterEach, describe, expect, test } from "vitest";
import { readUrlOf } from "../../src/config/index.ts";
import { parseConfig } from "../../src/config/load.ts";
import { nix32, SecretKey } from "../../src/nix/index.ts";
import { CacheRefusal } from "../../src/publish/index.ts";
import {
  abandonedReports,
  CacheUploader,
  sourceAddressOf,
} from "../../src/publish/upload/index.ts";
import { formatNarinfo } from "../../src/publish/upload/narinfo.ts";
import { formatJob, parseJob } from "../../src/publish/upload/upload-job.ts";
import { SteppedClock } from "../stepped-clock.ts";
import "../seed.ts";

const sha256 = (bytes) => createHash("sha256").update(bytes).digest();
const hashPart = (path) => basename(path).slice(0, 32);
const STORE = { uri: "/store", nix: { daemon: "nix-daemon", env: {}, settings: {} } };
const { d, x } = generateKeyPairSync("ed25519").privateKey.export({ format: "jwk" });
const halves = [d, x].map((half) => Buffer.from(half, "base64url"));
const key = new SecretKey(`k:${Buffer.concat(halves).toString("base64")}`);

const cleanups = [];
afterEach(async () => {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
});

/** A store, a cache and a state directory, for any number of uploaders. */
class Rig {
  clock = new SteppedClock();
  stateDir = fs.mkdtempSync(join(tmpdir(), "drover-uploads-"));
  paths = new Map();
  objects = new Map();
  upstream = new Set();
  roots = new Set();
  pins = new Set();
  logged = [];
  /** What a reader would have found wrong, at any moment. */
  violations = [];
  requests = 0;
  /** Called before each request and after each write. It may throw, or never return. */
  fault = (_key) => {};

  constructor() {
    cleanups.push(() => fs.rmSync(this.stateDir, { recursive: true, force: true, maxRetries: 5 }));
  }

  path(name, references = [], nar = Buffer.from(`nar of ${name}`)) {
    const path = `/nix/store/${nix32(sha256(name).subarray(0, 20))}-${name}`;
    const narHash = sha256(nar).toString("hex");
    const info = { path, narHash, narSize: nar.length, references, signatures: [], ca: "" };
    this.paths.set(path, { info: { ...info, references: [...references, path] }, nar });
    return path;
  }

  has(path) {
    return this.objects.has(`${hashPart(path)}.narinfo`);
  }

  get queue() {
    return join(this.stateDir, "uploads-v1/team");
  }

  source = {
    infos: async (paths) => paths.flatMap((path) => this.paths.get(path)?.info ?? []),
    readNar: async ({ path }) => this.paths.get(path).nar,
    streamNar: ({ path }, consume) => consume(Readable.from([this.paths.get(path).nar])),
    addRoots: async (links) => {
      for (const link of links) this.roots.add(link);
    },
    pin: async (paths) => {
      this.pins.add(paths);
      return () => void this.pins.delete(paths);
    },
    close() {},
  };

  get held() {
    const links = [...this.roots].filter((link) => fs.lstatSync(link, { throwIfNoEntry: false }));
    return [...links.map((link) => fs.readlinkSync(link)), ...[...this.pins].flat()];
  }

  async uploader(settings = {}) {
    const uploader = await CacheUploader.open({
      clock: this.clock,
      stateDir: this.stateDir,
      sourceAt: () => this.source,
      openCache: async (url) => (url === "upstream" ? this.#upstreamStore() : this.#store()),
      readLog: async (drvPath) => Readable.from([Buffer.from(`log of ${drvPath}`)]),
      attestationsOf: async (path, narHash) => [
        { path, narHash, key: `provenance/${hashPart(path)}`, body: Buffer.from("{}") },
      ],
      log: (_, message) => this.logged.push(message),
    });
    const defaults = { name: "team", url: "cache", compression: "gzip", parallel: 4, upstream: [] };
    uploader.prepare([{ ...defaults, key, ...settings }])();
    await uploader.maintain();
    cleanups.push(() => uploader.close());
    return uploader;
  }

  async built(uploader, path, client = "local") {
    const derivation = { outputs: [{ name: "out", path }] };
    const spec = { drvPath: `${path}.drv`, client, derivation };
    const pending = [];
    const saved = { spec, outputs: new Map([["out", { path }]]), store: STORE };
    uploader.addBuild(saved, { waitFor: (work) => pending.push(work) });
    await Promise.all(pending);
  }

  async until(done, stepMs = 500) {
    while (!done()) await this.clock.step(stepMs);
  }

  drained(uploader) {
    return this.until(() => uploader.reports(0)[0].waiting === 0);
  }

  #upstreamStore() {
    return { has: async (name) => this.upstream.has(name.slice(0, 32)), close() {} };
  }

  #store() {
    const request =
      (work) =>
      async (name, ...rest) => {
        this.requests++;
        await nextTurn();
        rest.at(-1).throwIfAborted();
        await this.fault(name);
        return work(name, ...rest);
      };
    return {
      has: request((name) => this.objects.has(name)),
      get: request((name) => this.objects.get(name)),
      put: request(async (name, body) => {
        if (this.objects.has(name)) return "exists";
        this.objects.set(name, body.file ? fs.readFileSync(body.file) : body);
        if (name.endsWith(".narinfo")) this.#check(name);
        await this.fault(name);
        return "created";
      }),
      close() {},
    };
  }

  #check(name) {
    const lines = this.objects
      .get(name)
      .toString()
      .matchAll(/^(\w+): (.*)$/gm);
    const fields = Object.fromEntries([...lines].map(([, field, value]) => [field, value]));
    const { info, nar } = this.paths.get(fields.StorePath);
    const file = this.objects.get(fields.URL);
    const checks = {
      "nix-cache-info": this.objects.has("nix-cache-info"),
      nar: file && gunzipSync(file).equals(nar),
      fileHash: file && fields.FileHash === `sha256:${nix32(sha256(file))}`,
      signature: fields.Sig === key.signPath(info),
      provenance: this.objects.has(`provenance/${hashPart(info.path)}`),
      references: info.references.every((to) => this.has(to) || this.upstream.has(hashPart(to))),
    };
    for (const [what, ok] of Object.entries(checks))
      if (!ok) this.violations.push(`${info.path}: ${what}`);
  }
}

const refuse = (status) => {
  throw new CacheRefusal(`refused with ${status}`, status);
};

const isAway = (uploader) => uploader.reports(0)[0].problem !== undefined;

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
  expect([uploader.busy, uploader.pending, isAway(uploader)]).toEqual([false, true, true]);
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
    await rig.until(() => rig.has(other) && uploader.reports(0)[0].problem, 0);
    expect(uploader.reports(0)[0].problem).toContain(`${bad}: its contents do not match`);
    expect([rig.has(bad), rig.has(referrer)]).toEqual([false, false]);
    rig.paths.get(bad).nar[7] = 0;
    await rig.drained(uploader);
    expect([rig.has(referrer), rig.violations]).toEqual([true, []]);
  },
);

test("upstream paths, other clients' builds and existing narinfos are left alone", async () => {
  const rig = new Rig();
  const uploader = await rig.uploader({ upstream: ["upstream"], clients: ["ci"] });
  const [libc, old, annsOwn] = ["libc", "old", "ann"].map((name) => rig.path(name));
  const app = rig.path("app", [libc, old]);
  rig.upstream.add(hashPart(libc));
  rig.objects.set(`${hashPart(old)}.narinfo`, "theirs");
  await rig.built(uploader, annsOwn, "ann");
  await rig.built(uploader, app, "ci");
  await rig.drained(uploader);
  expect([app, libc, annsOwn].map((path) => rig.has(path))).toEqual([true, false, false]);
  expect(rig.objects.get(`${hashPart(old)}.narinfo`)).toBe("theirs");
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
  const text = formatNarinfo({ ...forged, references: [] }, file, "k:AA==").toString();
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
