import type { Command } from "commander";
import { loadConfig } from "../../config/index.ts";
import {
  ask,
  Components,
  isAskingAsClient,
  ownNix,
  rootsSchedulerHint,
} from "../../daemon/index.ts";
import { type CacheReport, loadUploads } from "../../publish/index.ts";
import { printable } from "../../scheduler/index.ts";
import { systemClock } from "../../time/index.ts";
import { queryOnlineOrOffline } from "../offline-query.ts";
import { type CommonOptions, formatSeconds, printJson, table } from "../output.ts";
import { hostStoreUri, storePathArgument } from "../store-path-argument.ts";

const POLL_MS = 200;
const MAX_ROWS = 20;

interface Options extends CommonOptions {
  readonly wait?: boolean;
  readonly timeout?: number;
}

interface AddOptions extends Options {
  readonly cache?: string[];
  readonly store?: string;
}

type Uploads = Components["uploads"];

export async function uploads(options: Options): Promise<number> {
  const { config, json, wait } = options;
  const caches = wait
    ? await untilSent(options)
    : await queryOnlineOrOffline("uploads", { retry: false }, config);
  if (wait && caches.length === 0 && isAskingAsClient())
    throw new Error("no cache takes your builds, so none of them is uploaded");
  if (json) printJson({ caches });
  else printReports(caches);
  return wait && caches.some(({ waiting }) => waiting > 0) ? 1 : 0;
}

export async function add(names: string[], _: object, command: Command): Promise<number> {
  const options = command.optsWithGlobals<AddOptions>();
  const { sourceAddressOf } = await loadUploads();
  const paths = [...new Set(names.map(storePathArgument))];
  const uri = await hostStoreUri(options.store);
  const store = uri === undefined ? undefined : sourceAddressOf({ uri, nix: ownNix() });
  const request = { paths, store, caches: options.cache };
  const caches =
    (await ask("addUploads", request)) ??
    (await withoutScheduler(
      options.config,
      (own) => own.add(request),
      options.wait ? 0 : undefined,
    ));
  const left = options.wait ? await untilSent(options) : [];
  const stuck = left.filter(({ waiting }) => waiting > 0);
  if (options.json) printJson({ paths, caches });
  else if (stuck.length > 0) printReports(stuck);
  else console.log(`Added ${paths.length} path(s) with their closure to ${caches.join(", ")}.`);
  return stuck.length > 0 ? 1 : 0;
}

/** Returns once nothing waits but what only the operator can mend, or the time is up. */
async function untilSent({
  config,
  timeout = Number.POSITIVE_INFINITY,
}: Options): Promise<CacheReport[]> {
  const deadline = systemClock.now() + timeout;
  const online = await poll(deadline, (retry) => ask("uploads", { retry }));
  return (
    online ??
    (await withoutScheduler(config, (own) => poll(deadline, (retry) => own.reports(retry)), 0)) ??
    []
  );
}

async function poll(
  deadline: number,
  report: (retry: boolean) => Promise<CacheReport[] | undefined>,
): Promise<CacheReport[] | undefined> {
  const said = new Map<string, string>();
  for (let first = true; ; first = false) {
    const caches = await report(first);
    if (!caches?.some(canProgress) || systemClock.now() >= deadline) return caches;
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
  graceMs = Number.POSITIVE_INFINITY,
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
    await own.start();
    const result = await work(own);
    for (const { name, waiting, problem } of await own.close(graceMs))
      console.error(printable(`drover: ${waiting} upload(s) still wait for "${name}": ${problem}`));
    return result;
  } catch (error) {
    await own.close(0);
    throw error;
  } finally {
    await components.backend.close();
  }
}

function printReports(caches: readonly CacheReport[]): void {
  if (caches.length === 0) {
    console.log(isAskingAsClient() ? "No cache takes your builds." : "No cache is configured.");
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
  for (const { name, problem, warnings, uploads: listed } of caches) {
    for (const warning of warnings ?? []) console.log(printable(`${name}: warning: ${warning}`));
    const shown = listed.slice(0, MAX_ROWS).some(({ reason }) => reason === problem);
    if (problem && !shown) console.log(printable(`${name}: ${problem}`));
  }
}
