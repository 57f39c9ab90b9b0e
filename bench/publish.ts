import * as fs from "node:fs";
import { join } from "node:path";
import { fetchNix } from "../scripts/fetch-nix.js";
import { startHttpCache } from "../test/farm/http-cache.ts";
import { DROVER, HOOK } from "../test/farm/lab.ts";
import { SYSTEM } from "../test/farm/ssh-builder.ts";
import { alias, alternate } from "./compare.ts";
import { peakRss } from "./footprint.ts";
import { figure, median, target, timings, title } from "./report.ts";
import { runCount, scaled } from "./settings.ts";

const ROUND_TRIP_MS = 50;
const MIB = 2 ** 20;
const ELF_MAGIC = "\x7fELF";

/**
 * Owns a signing key and a server for any number of HTTP caches. Both Drover and Debian's Nix can
 * write to those, whereas that Nix cannot sign requests to S3.
 */
class Caches {
  /** Bytes of compressed NARs that have arrived. They are counted and thrown away. */
  narBytes = 0;
  #count = 0;

  static async start(lab, roundTripMs) {
    const caches = new Caches();
    const server = await startHttpCache(lab);
    server.intercept = (request, response) =>
      request.method === "PUT" &&
      request.url.includes("/nar/") &&
      request
        .on("data", (chunk) => {
          caches.narBytes += chunk.length;
        })
        .on("end", () => response.writeHead(201).end());
    const { port } = roundTripMs ? await lab.link(server, roundTripMs) : server;
    const key = join(lab.dir, "cache.sec");
    const generate = ["--generate-binary-cache-key", "bench-1", key, `${key}.pub`];
    await lab.client.run("nix-store", generate).ok();
    return Object.assign(caches, { lab, server, port, key });
  }

  /** An empty cache, with its table for Drover and its URL for `nix copy`. */
  create() {
    const name = `cache-${this.#count++}`;
    const url = `http://127.0.0.1:${this.port}/${name}`;
    const isNarinfo = (key) => key.startsWith(`${name}/`) && key.endsWith(".narinfo");
    return {
      name,
      toml: `[caches.bench]\nurl = "${url}"\nsecretKeyFile = "${this.key}"\ncompression = "zstd"\n`,
      nixUrl: `${url}?compression=zstd&secret-key=${this.key}`,
      expectPaths: (least) => {
        const count = [...this.server.objects.keys()].filter(isNarinfo).length;
        if (count < least) throw new Error(`${url} has ${count} paths, expected ${least}`);
      },
    };
  }
}

/** Starts a scheduler on `host` that shares nothing with the others. */
async function startScheduler(host, name, toml) {
  const { lab } = host;
  const env = {
    DROVER_SOCKET: join(lab.dir, `${name}.sock`),
    DROVER_STATE_DIR: join(lab.dir, `${name}.state`),
    DROVER_CONFIG: lab.write(`${name}.toml`, `listen = "127.0.0.1:0"\n${toml}`),
  };
  const scheduler = host.run(DROVER, ["serve"], env);
  await scheduler.says(/"listening"/);
  return Object.assign(scheduler, { env, drover: (...args) => host.run(DROVER, args, env).ok() });
}

async function secondsOf(work) {
  const startedAt = performance.now();
  await work();
  return (performance.now() - startedAt) / 1000;
}

/** Sends the paths to an empty cache with Drover. The time includes the start of its command. */
async function uploadWithDrover(caches, host, paths) {
  const cache = caches.create();
  const scheduler = await startScheduler(host, cache.name, cache.toml);
  const seconds = await secondsOf(() => scheduler.drover("uploads", "add", "--wait", ...paths));
  const megabytes = peakRss(scheduler.pid);
  await scheduler.destroy();
  cache.expectPaths(paths.length);
  return { seconds, megabytes };
}

async function uploadWithNix(caches, host, paths) {
  const cache = caches.create();
  const copy = () => host.run("nix", ["copy", "--to", cache.nixUrl, ...paths]).ok();
  const seconds = await secondsOf(copy);
  cache.expectPaths(paths.length);
  return { seconds };
}

/** Lets each upload the same paths in turn. Returns the scheduler's highest peak RSS, in MB. */
async function compareUploads(caches, host, paths) {
  const version = (await host.run("nix", ["--version"]).ok()).lines[0].split(" ").at(-1);
  const contenders = [
    { label: "Drover", upload: uploadWithDrover, runs: [] },
    { label: `nix copy ${version}`, upload: uploadWithNix, runs: [] },
  ];
  for (let run = 0; run < runCount(3); run++) {
    for (const { upload, runs } of contenders) {
      caches.narBytes = 0;
      runs.push({ ...(await upload(caches, host, paths)), narBytes: caches.narBytes });
    }
  }
  const [drover, nix] = contenders.map(({ label, runs }) => {
    const times = runs.map(({ seconds }) => seconds);
    timings(label, times);
    figure("  compressed to", `${(runs[0].narBytes / MIB).toFixed(1)} MiB`);
    return median(times);
  });
  target("Drover / nix copy", drover / nix, "<= 1");
  return Math.max(...contenders[0].runs.map(({ megabytes }) => megabytes));
}

const hostWithNewestNix = (lab) => lab.host("newest", { nix: fetchNix("sid") });

export async function publishChain(lab) {
  const length = scaled(40);
  title(`${length} dependent no-op builds, with a cache ${ROUND_TRIP_MS} ms away and provenance`);
  const [builder, caches] = await Promise.all([lab.builder("a"), Caches.start(lab, ROUND_TRIP_MS)]);
  await alias(lab, [builder]);
  const [ours, theirs] = [caches.create(), caches.create()];
  const provenance = `[provenance]\nsecretKeyFile = "${caches.key}"\nbuilderId = "https://bench.example"`;
  const plain = await startScheduler(lab.client, "plain", "");
  const publishing = await startScheduler(lab.client, "publishing", ours.toml + provenance);
  // After a remote build, Nix 2.8 leaves OUT_PATHS empty. It takes a .drv to mean its outputs.
  const command = `exec nix copy --to '${theirs.nixUrl}' \${OUT_PATHS:-$DRV_PATH}`;
  const copy = lab.script("post-build", command);
  const candidate = (label, env) => ({ label, env, hook: HOOK, builders: `ssh://a ${SYSTEM}` });
  const times = await alternate(
    lab,
    {
      plain: candidate("Drover, no cache", plain.env),
      publishing: candidate("Drover, cache and provenance", publishing.env),
      hook: candidate("Drover, post-build hook with nix copy", {
        ...plain.env,
        NIX_CONFIG: `post-build-hook = ${copy}`,
      }),
    },
    // Uploads that are left over must not slow the next contender.
    { work: `chain ${length}`, runs: 5, after: () => publishing.drover("uploads", "--wait") },
  );
  for (const cache of [ours, theirs]) cache.expectPaths(length * runCount(5));
  target("cache and provenance / no cache", times.publishing / times.plain, "<= 1.15");
  figure("post-build hook / no cache", (times.hook / times.plain).toFixed(2));
}

export async function publishSmall(lab) {
  const count = scaled(1000);
  title(`${count} small paths to a cache ${ROUND_TRIP_MS} ms away`);
  const host = hostWithNewestNix(lab);
  const files = lab.expression(`many ${count} (i: builtins.toFile "small-\${i}" i)`);
  const args = ["--eval", "--strict", "--json", "--read-write-mode", "-E", files];
  const paths = JSON.parse((await host.run("nix-instantiate", args).ok()).stdout);
  await compareUploads(await Caches.start(lab, ROUND_TRIP_MS), host, paths);
}

export async function publishLarge(lab) {
  const host = hostWithNewestNix(lab);
  const caches = await Caches.start(lab, 0);
  title(`${scaled(1024)} MiB of this host's programs and libraries to a cache, with zstd`);
  const path = await addBinaries(host, scaled(1024) * MIB);
  target("scheduler's peak RSS", await compareUploads(caches, host, [path]), "< 300", " MB");

  title(`${scaled(4096)} MiB of the same`);
  const huge = await addBinaries(host, scaled(4096) * MIB);
  const { seconds, megabytes } = await uploadWithDrover(caches, host, [huge]);
  timings("Drover", [seconds]);
  target("scheduler's peak RSS", megabytes, "< 300", " MB");
}

/** Makes a store path of the ELF files under /usr. They repeat if there are too few. */
async function addBinaries(host, bytes) {
  const directory = fs.mkdtempSync(join(host.lab.dir, "binaries-"));
  const files = [...elfFiles("/usr")];
  for (let [index, left] = [0, bytes]; left > 0; index++) {
    const content = fs.readFileSync(files[index % files.length]).subarray(0, left);
    fs.writeFileSync(join(directory, String(index).padStart(6, "0")), content);
    left -= content.length;
  }
  const [path] = (await host.run("nix-store", ["--add", directory]).ok()).lines;
  fs.rmSync(directory, { recursive: true });
  return path;
}

function* elfFiles(directory) {
  for (const entry of unlessForbidden(() => fs.readdirSync(directory, { withFileTypes: true }))) {
    const path = join(directory, entry.name);
    if (entry.isDirectory() && !["share", "include"].includes(entry.name)) yield* elfFiles(path);
    if (entry.isFile()) yield* unlessForbidden(() => (magicOf(path) === ELF_MAGIC ? [path] : []));
  }
}

function unlessForbidden(list) {
  try {
    return list();
  } catch (error) {
    if (error.code === "EACCES") return [];
    throw error;
  }
}

function magicOf(path) {
  const [descriptor, magic] = [fs.openSync(path), Buffer.alloc(ELF_MAGIC.length)];
  fs.readSync(descriptor, magic);
  fs.closeSync(descriptor);
  return magic.toString("latin1");
}
