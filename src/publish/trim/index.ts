import type { Clock, Timer } from "../../time/index.ts";
import { CACHE_INFO, readCacheInfo } from "../cache/cache-info.ts";
import type { ListedObject, ObjectStore } from "../cache/object-store.ts";
import { formatRecord, MIN_AGE_MS, newRecordKey, RECORD_TYPE, RETIRED } from "../cache/records.ts";
import { CacheScan, type TrimProgress } from "./cache-scan.ts";
import { CachedPaths } from "./cached-paths.ts";
import { TrimLock } from "./trim-lock.ts";
import { planTrim, type TrimPlan } from "./trim-plan.ts";

const RENEW_MS = 10_000;
/** A record must stay well within what `get` takes. */
const NAMES_PER_RECORD = 100_000;

export interface TrimOptions {
  /** In milliseconds. Nothing younger than `MIN_AGE_MS` is deleted, whatever this says. */
  readonly olderThan: number;
  /** How long a NAR stays after its narinfo has gone. Nix remembers a narinfo for 30 days. */
  readonly narGrace: number;
  readonly dryRun?: boolean;
  readonly pinned: readonly string[];
  readonly clock: Clock;
  readonly signal: AbortSignal;
  onProgress?(progress: TrimProgress): void;
}

/** What was deleted, or in a dry run would be. */
export interface TrimReport {
  readonly dryRun: boolean;
  readonly keptPaths: number;
  readonly deletedPaths: number;
  readonly deletedObjects: number;
  readonly freedBytes: number;
  /** Of NARs that a later trim will delete, once their grace is over. */
  readonly retiredBytes: number;
}

/**
 * Deletes from a cache what no pin and nothing recent reaches. It deletes nothing until it has read
 * all that it needs, and can be killed at any moment. cache/records.ts says why uploads are safe.
 */
export async function trimCache(store: ObjectStore, options: TrimOptions): Promise<TrimReport> {
  const { clock, signal, narGrace, pinned, dryRun = false } = options;
  if (!(await readCacheInfo(store, signal)))
    throw new Error(`there is no ${CACHE_INFO}, so this is not a cache`);
  const scan = new CacheScan(store, signal, (progress) => options.onProgress?.(progress));
  const paths = new CachedPaths(scan);
  const planAt = (now: number): Promise<TrimPlan> => {
    const recentSince = now - Math.max(options.olderThan, MIN_AGE_MS);
    return planTrim(scan, paths, {
      recentSince,
      retiredSince: now - narGrace,
      retires: narGrace > 0,
      pinned,
    });
  };
  // Most of the reading is done before uploads are made to wait.
  await paths.refresh();
  if (dryRun) return reportOf(await planAt(clock.now()), paths, dryRun);

  const lock = new TrimLock(store, clock, signal);
  let timer: Timer | undefined;
  try {
    const now = await lock.take();
    timer = clock.every(RENEW_MS, () => void lock.renew().catch(() => {}));
    await paths.refresh();
    const plan = await planAt(now);
    await carryOut(plan, scan, lock, now);
    return reportOf(plan, paths, dryRun);
  } finally {
    timer?.cancel();
    await lock.release();
  }
}

async function carryOut(
  plan: TrimPlan,
  scan: CacheScan,
  lock: TrimLock,
  now: number,
): Promise<void> {
  const { store, signal } = scan;
  const remove = (objects: readonly ListedObject[]): Promise<void> =>
    scan.each(objects, ({ key }) => lock.renew().then(() => store.delete(key, signal)));
  for (let at = 0; at < plan.retiring.length; at += NAMES_PER_RECORD) {
    const keys = plan.retiring.slice(at, at + NAMES_PER_RECORD).map(({ key }) => key);
    await store.put(newRecordKey(RETIRED, now), formatRecord(keys), RECORD_TYPE, signal);
  }
  scan.enter("deleting paths");
  for (const objects of [plan.realisations, ...plan.rounds]) await remove(objects);
  scan.enter("deleting files");
  await remove(plan.files);
}

function reportOf(plan: TrimPlan, { all }: CachedPaths, dryRun: boolean): TrimReport {
  const bytes = (objects: readonly ListedObject[]): number =>
    objects.reduce((sum, { size }) => sum + size, 0);
  const narinfos = plan.rounds.flat();
  const deleted = [...plan.realisations, ...narinfos, ...plan.files];
  return {
    dryRun,
    keptPaths: all.size - narinfos.length,
    deletedPaths: narinfos.length,
    deletedObjects: deleted.length,
    freedBytes: bytes(deleted),
    retiredBytes: bytes(plan.retired),
  };
}
