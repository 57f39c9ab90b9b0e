import { basename } from "node:path";
import * as z from "zod";
import { hashPartOf } from "../cache/narinfo.ts";
import type { ListedObject } from "../cache/object-store.ts";
import { MARK_VALID_MS, MARKS, PINS, RETIRED } from "../cache/records.ts";
import type { CacheScan } from "./cache-scan.ts";
import { type CachedPath, type CachedPaths, HASH } from "./cached-paths.ts";

const RECORD = /^\d+-[0-9a-f]+$/;
const FOLDER = /\/$/;
const NAR = new RegExp(`^${HASH}{52}\\.nar(\\.\\w+)?$`);
const realisationSchema = z.object({ outPath: z.string().regex(new RegExp(`^${HASH}{32}-`)) });

export interface TrimRule {
  /** Objects from this time on are recent, by the cache's clock. */
  readonly recentSince: number;
  /** NARs that were retired from this time on stay. */
  readonly retiredSince: number;
  /** Whether NARs stay when their narinfos go now. */
  readonly retires: boolean;
  /** The paths of this host's pins, which may not have reached the cache yet. */
  readonly pinned: readonly string[];
}

/** What to delete, in this order. It has only objects whose names are those that Nix or we give. */
export interface TrimPlan {
  readonly realisations: readonly ListedObject[];
  readonly rounds: readonly (readonly CachedPath[])[];
  /** NARs, logs, listings, provenance, and records that have expired. */
  readonly files: readonly ListedObject[];
  /** NARs that stay only for readers who remember their narinfos, and those that do from now on. */
  readonly retired: readonly ListedObject[];
  readonly retiring: readonly ListedObject[];
}

export async function planTrim(
  scan: CacheScan,
  paths: CachedPaths,
  rule: TrimRule,
): Promise<TrimPlan> {
  const isOld = ({ modifiedAt }: ListedObject): boolean => modifiedAt < rule.recentSince;
  const marks = await readRecords(scan, MARKS, rule.recentSince - MARK_VALID_MS);
  const retired = await readRecords(scan, RETIRED, rule.retiredSince);
  const pins = await readPins(scan);
  const realisations = await readRealisations(scan);
  const kept = paths.closure([
    ...[...paths.all].flatMap(([hash, path]) => (isOld(path) ? [] : hash)),
    ...realisations.flatMap((each) => (isOld(each) ? [] : each.hash)),
    ...[...rule.pinned, ...pins.paths].map(hashPartOf),
    ...marks.names,
  ]);
  const rounds = [...paths.rounds(kept)];
  const doomed = new Set(rounds.flat());
  const staying = [...paths.all.values()].filter((path) => !doomed.has(path));
  const isGone = (hash: string): boolean =>
    !kept.has(hash) && (!paths.all.has(hash) || doomed.has(paths.all.get(hash) as CachedPath));

  const usedNars = new Set(staying.map(({ nar }) => nar));
  const losingNarinfo = new Set(rule.retires ? [...doomed].map(({ nar }) => nar) : []);
  const nars = (await scan.list("nar/", NAR)).filter(({ key }) => !usedNars.has(basename(key)));
  const isRetiring = ({ key }: ListedObject): boolean => losingNarinfo.has(basename(key));
  const isRetired = (nar: ListedObject): boolean => isRetiring(nar) || retired.names.has(nar.key);

  const derivers = new Set(staying.map(({ deriver }) => deriver));
  const logs = await scan.list("log/", new RegExp(`^${HASH}{32}-.*\\.drv$`));
  const listings = await scan.list("", new RegExp(`^${HASH}{32}\\.ls$`));
  const folders = await scan.list("provenance/", new RegExp(`^${HASH}{32}/$`));
  const files = [
    ...nars.filter((nar) => !isRetired(nar) && !marks.names.has(nar.key)),
    ...logs.filter(({ key }) => !derivers.has(hashPartOf(key))),
    ...listings.filter(({ key }) => isGone(hashPartOf(key))),
    ...(await scan.listAll(
      folders.filter(({ key }) => isGone(basename(key))),
      /\.intoto\.jsonl$/,
    )),
  ];
  return {
    realisations: realisations.filter(({ hash }) => isGone(hash)),
    rounds,
    files: [...files.filter(isOld), ...marks.expired, ...retired.expired, ...pins.replaced],
    retired: nars.filter(isRetired),
    retiring: nars.filter(isRetiring),
  };
}

async function readRecords(
  scan: CacheScan,
  folder: string,
  since: number,
): Promise<{ names: Set<string>; expired: ListedObject[] }> {
  const all = await scan.list(folder, RECORD);
  const names = new Set<string>();
  await scan.each(
    all.filter(({ modifiedAt }) => modifiedAt >= since),
    async (record) => {
      for (const name of await scan.record(record)) names.add(name);
    },
  );
  return { names, expired: all.filter(({ modifiedAt }) => modifiedAt < since) };
}

async function readPins(scan: CacheScan): Promise<{ paths: string[]; replaced: ListedObject[] }> {
  const timeOf = ({ key }: ListedObject): number => Number(/\d+$/.exec(key));
  const all = (await scan.list(PINS, /\.\d+$/)).sort((a, b) => timeOf(a) - timeOf(b));
  const latest = [...new Map(all.map((pin) => [pin.key.replace(/\d+$/, ""), pin])).values()];
  const paths: string[] = [];
  await scan.each(latest, async (pin) => void paths.push(...(await scan.record(pin))));
  return { paths, replaced: all.filter((pin) => !latest.includes(pin)) };
}

/** Each with the hash part of its path. One that is not understood is left out, and so stays. */
async function readRealisations(scan: CacheScan): Promise<(ListedObject & { hash: string })[]> {
  const byPath = await scan.listAll(await scan.list("build-trace-v2/", FOLDER), /\.doi$/);
  const found: (ListedObject & { hash: string })[] = [];
  await scan.each([...(await scan.list("realisations/", /\.doi$/)), ...byPath], async (object) => {
    const bytes = await scan.store.get(object.key, scan.signal);
    if (!bytes) throw new Error(`${object.key} is listed, and cannot be read`);
    try {
      const { outPath } = realisationSchema.parse(JSON.parse(bytes.toString()));
      found.push({ ...object, hash: hashPartOf(outPath) });
    } catch {}
  });
  return found;
}
