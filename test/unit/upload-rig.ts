import { createHash, generateKeyPairSync } from "node:crypto";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { Readable } from "node:stream";
import { setImmediate as nextTurn } from "node:timers/promises";
import { gunzipSync } from "node:zlib";
import { afterEach } from "vitest";
import { nix32, SecretKey } from "../../src/nix/index.ts";
import { CacheUploader } from "../../src/publish/upload/index.ts";
import { SteppedClock } from "../stepped-clock.ts";

export const sha256 = (bytes) => createHash("sha256").update(bytes).digest();
export const hashPart = (path) => basename(path).slice(0, 32);
export const STORE = { uri: "/store", nix: { daemon: "nix-daemon", env: {}, settings: {} } };
const { d, x } = generateKeyPairSync("ed25519").privateKey.export({ format: "jwk" });
const halves = [d, x].map((half) => Buffer.from(half, "base64url"));
export const key = new SecretKey(`k:${Buffer.concat(halves).toString("base64")}`);

export const provenanceOf = (path) => `provenance/${hashPart(path)}/x.intoto.jsonl`;

const cleanups = [];
afterEach(async () => {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
});

/** A store, a cache and a state directory, for any number of uploaders. */
export class Rig {
  clock = new SteppedClock();
  stateDir = fs.mkdtempSync(join(tmpdir(), "drover-uploads-"));
  paths = new Map();
  objects = new Map();
  modifiedAt = new Map();
  puts = [];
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
      openCache: async (url) => (url === "http://upstream" ? this.#upstreamStore() : this.store()),
      readLog: async (drvPath) => Readable.from([Buffer.from(`log of ${drvPath}`)]),
      attestationsOf: async (path, narHash) => [
        { path, narHash, key: provenanceOf(path), body: Buffer.from("{}") },
      ],
      log: (_, message) => this.logged.push(message),
    });
    const defaults = {
      name: "team",
      url: "http://cache",
      compression: "gzip",
      parallel: 4,
      upstream: [],
    };
    uploader.prepare([{ ...defaults, keys: [key], ...settings }])();
    await uploader.maintain();
    cleanups.push(() => uploader.close());
    return uploader;
  }

  async built(uploader, path, client = "local") {
    const derivation = { outputs: [{ name: "out", path }] };
    const spec = { drvPath: `${path}.drv`, client, derivation, inputs: [] };
    const pending = [];
    const saved = { spec, outputs: new Map([["out", { path }]]), store: STORE };
    uploader.addBuild(saved, { storeLog: async () => {}, waitFor: (work) => pending.push(work) });
    await Promise.all(pending);
  }

  async until(done, stepMs = 500) {
    while (!done()) await this.clock.step(stepMs);
  }

  drained(uploader) {
    return this.until(() => uploader.reports(0)[0].waiting === 0);
  }

  #upstreamStore() {
    const narinfo = (hash) => Buffer.from(`StorePath: /nix/store/${hash}-x\nURL: x\nNarHash: x\n`);
    const get = async (name) =>
      this.upstream.has(name.slice(0, 32)) ? narinfo(name.slice(0, 32)) : undefined;
    return { get, close() {} };
  }

  /** `fault` is for this user of the cache alone. */
  store(fault = (name) => this.fault(name)) {
    const { objects, modifiedAt } = this;
    const request =
      (work) =>
      async (name, ...rest) => {
        this.requests++;
        await nextTurn();
        rest.at(-1).throwIfAborted();
        await fault(name);
        return work(name, ...rest);
      };
    return {
      has: request((name) => this.objects.has(name)),
      get: request((name) => this.objects.get(name)),
      put: request(async (name, body) => {
        this.puts.push(name);
        if (this.objects.has(name)) return "exists";
        this.modifiedAt.set(name, this.clock.now());
        this.objects.set(name, body.file ? fs.readFileSync(body.file) : body);
        if (name.endsWith(".narinfo")) this.#check(name);
        await fault(name);
        return "created";
      }),
      delete: request(async (name) => {
        this.objects.delete(name);
        for (const each of this.objects.keys()) if (each.endsWith(".narinfo")) this.#check(each);
        await fault(name);
      }),
      async *list(folder, signal) {
        const keys = await request(() => [...objects.keys()])(folder, signal);
        const below = keys.filter((each) => each.startsWith(folder));
        for (const key of new Set(
          below.map((each) => folder + /^[^/]*\/?/.exec(each.slice(folder.length))),
        ))
          yield { key, size: objects.get(key)?.length ?? 0, modifiedAt: modifiedAt.get(key) ?? 0 };
      },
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
      provenance: this.objects.has(provenanceOf(info.path)),
      references: info.references.every((to) => this.has(to) || this.upstream.has(hashPart(to))),
    };
    for (const [what, ok] of Object.entries(checks))
      if (!ok) this.violations.push(`${info.path}: ${what}`);
  }
}
