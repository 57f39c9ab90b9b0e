import * as fs from "node:fs";
import { basename, join } from "node:path";
import fc from "fast-check";
import { expect } from "vitest";
import { test } from "../farm/fixture.ts";
import { leftOut, MINIO } from "../farm/forge.ts";
import { startHttpCache } from "../farm/http-cache.ts";
import { startMinio } from "../farm/minio.ts";
import { until } from "../farm/process.ts";
import { remoteStore, signingKey } from "../farm/remote-store.ts";

/** NARs of three sizes, since each is compressed in its own way. */
const APP = `job "app" "echo compiling; echo \${job "small" "seq 9000 > $out"} \${blob "large" 1} > $out"`;

const narinfoOf = (directory, path) => join(directory, `${basename(path).slice(0, 32)}.narinfo`);

/** A new store that takes only what the key has signed. */
function reader(lab, name, url, { publicKey }) {
  const conf = `substituters = ${url}\ntrusted-public-keys = ${publicKey}\nrequire-sigs = true`;
  return lab.host(name, { conf });
}

test("a hook's builds outlast a cache that is away, kill -9 and the collector", async ({ lab }) => {
  const [builder, key] = await Promise.all([lab.builder("a"), signingKey(lab, "team")]);
  const obstacle = lab.write("mount", "");
  const directory = join(obstacle, "cache");
  const url = `file://${directory}`;
  lab.configure(`idleTimeout = "1s"\n[caches.team]\nurl = "${url}"\nsecretKeyFile = "${key.file}"`);
  const [app] = (await lab.build(APP, builder.line()).ok()).lines;
  await until("a failed upload", () => lab.schedulerLog.includes("an upload failed"));
  const second = await lab.build(`job "second" "echo > $out"`, builder.line()).ok();
  expect(second.stderr).toMatch(/upload\(s\) wait for the cache "team": .*ENOTDIR/);

  const [pid] = lab.selfStarted;
  process.kill(pid, "SIGKILL");
  await until("its end", () => lab.selfStarted.length === 0);
  await lab.client.run("nix-store", ["--gc"]).ok();
  expect(await lab.client.isValid(app)).toBe(true);
  expect((await lab.drover(["uploads"]).ok()).stdout).toMatch(/-app +queued +no scheduler/);

  fs.rmSync(obstacle);
  const { caches } = await lab.json("uploads", "--wait");
  expect(caches).toMatchObject([{ name: "team", waiting: 0, totals: { uploaded: 4 } }]);
  expect(fs.readFileSync(narinfoOf(directory, app), "utf8")).toContain("Compression: zstd");
  const fresh = reader(lab, "fresh", url, key);
  await fresh.run("nix-store", ["-r", app]).ok();
  expect(fresh.list(/-(app|small|large)$/)).toHaveLength(3);
  expect((await fresh.run("nix", ["log", "--store", url, app]).ok()).stdout).toContain("compiling");
  const stranger = reader(lab, "stranger", url, await signingKey(lab, "other"));
  expect((await stranger.run("nix-store", ["-r", app]).done).code).not.toBe(0);
  await lab.client.run("nix-store", ["--gc"]).ok();
  expect(await lab.client.isValid(app)).toBe(false);
});

/** The objects that the cache's narinfos name and that it lacks. */
function missingFrom({ objects }) {
  const narinfos = [...objects].filter(([key]) => key.endsWith(".narinfo"));
  return narinfos.flatMap(([, body]) => {
    const field = (name) => new RegExp(`^${name}: (.*)$`, "m").exec(body.toString())[1];
    const references = field("References").split(" ").filter(Boolean);
    const needed = [field("URL"), ...references.map((name) => `${name.slice(0, 32)}.narinfo`)];
    return needed.filter((key) => !objects.has(key));
  });
}

test("a scheduler that is killed at seeded points never leaves a broken closure", async ({
  lab,
}) => {
  const [cache, key] = await Promise.all([startHttpCache(lab), signingKey(lab, "team")]);
  lab.configure(`[caches.team]\nurl = "${cache.url}"\nsecretKeyFile = "${key.file}"`);
  const [top] = (await lab.build("chain 16", [], { hook: null, maxJobs: 1 }).ok()).lines;
  const countsOfWrites = fc.sample(fc.integer({ min: 2, max: 4 }), 3);

  for (const [round, count] of countsOfWrites.entries()) {
    const scheduler = await lab.serve();
    let left = count;
    cache.intercept = ({ method, url }) => {
      if (method !== "PUT" || !url.endsWith(".narinfo") || --left !== 0) return false;
      process.kill(scheduler.pid, "SIGKILL");
      return true;
    };
    if (round === 0) await lab.drover(["uploads", "add", top]).done;
    await scheduler.done;
    expect(missingFrom(cache)).toEqual([]);
    expect(cache.objects.has(`${basename(top).slice(0, 32)}.narinfo`)).toBe(false);
  }

  cache.intercept = undefined;
  await lab.drover(["uploads", "--wait"]).ok();
  const fresh = reader(lab, "fresh", cache.url, key);
  await fresh.run("nix-store", ["-r", top]).ok();
  expect(fresh.list(/-link-/)).toHaveLength(16);
});

const withMinio = test.skipIf(leftOut("Uploads to MinIO", MINIO));

withMinio("a graph goes to MinIO, and the planner substitutes it from there", async ({ lab }) => {
  const [minio, key] = await Promise.all([startMinio(lab), signingKey(lab, "team")]);
  const config = `[caches.team]\nurl = "${minio.url}"\nreadUrl = "${minio.publicUrl}"
    secretKeyFile = "${key.file}"`;
  const { build, scheduler, view, has } = await remoteStore(lab, { config, env: minio.env });
  const metrics = async () => (await fetch(`${scheduler.url}/metrics`)).text();
  const app = await build(APP, { salt: "s" }).out();

  const [added] = (await lab.client.run("nix-store", ["--add", lab.write("note", "hi")]).ok())
    .lines;
  fs.symlinkSync(added, join(lab.dir, "result"));
  await lab.drover(["uploads", "add", "result", "--wait"]).ok();
  expect(await metrics()).toContain('drover_cache_paths_total{cache="team",result="uploaded"} 4');
  const fresh = reader(lab, "fresh", minio.publicUrl, key);
  await fresh.run("nix-store", ["-r", app, added]).ok();
  const log = await fresh.run("nix", ["log", "--store", minio.publicUrl, app]).ok();
  expect(log.stdout).toContain("compiling");

  // The scheduler's idle sessions still pin what they have imported.
  fs.rmSync(join(view.store, "nix/var/nix/temproots"), { recursive: true });
  await view.run("nix-store", ["--delete", app, "--store", view.store]).ok();
  expect(has(view, app)).toBe(false);
  expect(await build(APP, { salt: "s" }).out()).toBe(app);
  expect(has(view, app)).toBe(true);
  await expect.poll(metrics).toContain('drover_builds_total{result="built"} 3');

  fs.writeFileSync(key.file, key.publicKey);
  process.kill(scheduler.pid, "SIGHUP");
  await scheduler.says(/old configuration: caches\.team\.secretKeyFile: .*that is a public key/);
  const refused = await lab.drover(["serve"]).done;
  expect([refused.code, refused.stderr]).toEqual([1, expect.stringContaining("a public key")]);
});
