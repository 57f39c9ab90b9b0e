import { existsSync, readlinkSync } from "node:fs";
import { dirname, resolve } from "node:path";
import type { Command } from "commander";
import { hostStore } from "../../build-hook/index.ts";
import { loadConfig } from "../../config/index.ts";
import { ask, Components, nixSettings, ownNix, rootsSchedulerHint } from "../../daemon/index.ts";
import { parseStorePath, type StorePath, storeDirFromEnv } from "../../nix/index.ts";
import { type CacheReport, loadUploads } from "../../publish/index.ts";
import { printable } from "../../scheduler/index.ts";
import { systemClock } from "../../time/index.ts";
import { queryOnlineOrOffline } from "../offline-query.ts";
import { type CommonOptions, formatSeconds, printJson, table } from "../output.ts";

const POLL_MS = 200;
const MAX_ROWS = 20;
const MAX_LINKS = 40;

interface Options extends CommonOptions {
  readonly wait?: boolean;
}

interface AddOptions extends Options {
  readonly cache?: string[];
  readonly store?: string;
}

type Uploads = Components["uploads"];

export async function uploads({ config, json, wait }: Options): Promise<number> {
  const caches = wait
    ? await untilSent(config)
    : await queryOnlineOrOffline("uploads", { retry: false }, config);
  if (json) printJson({ caches });
  else printReports(caches);
  return wait && caches.some(({ waiting }) => waiting > 0) ? 1 : 0;
}

export async function add(names: string[], _: object, command: Command): Promise<number> {
  const options = command.optsWithGlobals<AddOptions>();
  const { sourceAddressOf } = await loadUploads();
  const paths = [...new Set(names.map(followToStore))];
  const { uri } = hostStore(options.store ?? (await nixSettings()).get("store") ?? "auto");
  const request = { paths, store: sourceAddressOf({ uri, nix: ownNix() }), caches: options.cache };
  const caches =
    (await ask("addUploads", request)) ??
    (await withoutScheduler(options.config, (own) => own.add(request)));
  const left = options.wait ? await untilSent(options.config) : [];
  const stuck = left.filter(({ waiting }) => waiting > 0);
  if (options.json) printJson({ paths, caches });
  else if (stuck.length > 0) printReports(stuck);
  else console.log(`Added ${paths.length} path(s) with their closure to ${caches.join(", ")}.`);
  return stuck.length > 0 ? 1 : 0;
}

/** Returns once nothing waits but what only the operator can mend. */
async function untilSent(config: string | undefined): Promise<CacheReport[]> {
  const online = await poll((retry) => ask("uploads", { retry }));
  return (
    online ?? (await withoutScheduler(config, (own) => poll((retry) => own.reports(retry)))) ?? []
  );
}

async function poll(
  report: (retry: boolean) => Promise<CacheReport[] | undefined>,
): Promise<CacheReport[] | undefined> {
  const said = new Map<string, string>();
  for (let first = true; ; first = false) {
    const caches = await report(first);
    if (!caches?.some(canProgress)) return caches;
    for (const { name, problem } of caches) {
      if (!problem || said.get(name) === problem) continue;
      said.set(name, problem);
      console.error(printable(`drover: waiting for the cache "${name}": ${problem}`));
    }
    await systemClock.sleep(POLL_MS);
  }
}

function canProgress({ waiting, stuck }: CacheReport): boolean {
  return waiting > stuck;
}

/** This process uploads by itself. A scheduler that starts later can share the queue. */
async function withoutScheduler<T>(
  config: string | undefined,
  work: (uploads: Uploads) => Promise<T>,
): Promise<T> {
  const hint = rootsSchedulerHint();
  if (hint) throw new Error(hint);
  const components = new Components(loadConfig(config), systemClock);
  const own = components.uploads;
  own.log = (level, message, fields) => {
    if (level === "error")
      console.error(printable(`drover: ${message}: ${JSON.stringify(fields)}`));
  };
  try {
    (await own.prepare(components.config))();
    const result = await work(own);
    for (const { name, waiting, problem } of await own.close(Number.POSITIVE_INFINITY))
      console.error(printable(`drover: ${waiting} upload(s) still wait for "${name}": ${problem}`));
    return result;
  } catch (error) {
    await own.close(0);
    throw error;
  } finally {
    await components.backend.close();
  }
}

/** A link such as ./result may lead into a chroot store, where the host cannot follow it. */
function followToStore(name: string): StorePath {
  const storeDir = storeDirFromEnv();
  let path = resolve(name);
  for (let links = 0; !path.startsWith(`${storeDir}/`); links++) {
    try {
      if (links > MAX_LINKS) throw new Error("too many links");
      path = resolve(dirname(path), readlinkSync(path));
    } catch {
      const what = existsSync(name) ? "is not a store path, or a link to one" : "does not exist";
      throw new Error(`${name} ${what}`);
    }
  }
  return parseStorePath(`${storeDir}/${path.slice(storeDir.length + 1).split("/")[0]}`);
}

function printReports(caches: readonly CacheReport[]): void {
  if (caches.length === 0) {
    console.log("No cache is configured.");
    return;
  }
  const summary = caches.map(({ name, url, waiting, oldestSeconds, totals }) => [
    name,
    url,
    waiting,
    waiting > 0 ? formatSeconds(oldestSeconds) : undefined,
    totals.uploaded,
  ]);
  console.log(table(["CACHE", "URL", "WAITING", "OLDEST", "UPLOADED"], summary));
  const rows = caches.flatMap(({ name, uploads: listed }) =>
    listed.slice(0, MAX_ROWS).map(({ paths, state, reason }) => {
      const more = paths.length > 1 ? ` and ${paths.length - 1} more` : "";
      return [name, `${paths[0] ?? ""}${more}`, state, reason];
    }),
  );
  if (rows.length > 0) console.log(`\n${table(["CACHE", "PATH", "STATE", "WHY"], rows)}`);
  const unlisted = caches.reduce((sum, { waiting }) => sum + waiting, 0) - rows.length;
  if (unlisted > 0) console.log(`and ${unlisted} more`);
  for (const { name, problem, uploads: listed } of caches) {
    const shown = listed.slice(0, MAX_ROWS).some(({ reason }) => reason === problem);
    if (problem && !shown) console.log(printable(`${name}: ${problem}`));
  }
}
