/** Since this process started. */
export interface UploadTotals {
  /** Paths that this process has published. */
  uploaded: number;
  /** Paths that the cache had already. */
  present: number;
  /** Paths that were left to an upstream cache. */
  upstream: number;
  /** Queued paths that were gone from their store when their turn came. */
  lost: number;
  /** Of NARs, after compression. */
  bytes: number;
  failures: number;
}

/** The outputs of one build, or the paths of one `drover uploads add`. */
export interface WaitingUpload {
  readonly paths: readonly string[];
  readonly drvPath?: string | undefined;
  readonly queuedAt: number;
  readonly client?: string | undefined;
  readonly state: "queued" | "uploading" | "retrying" | "stuck";
  readonly reason: string;
  readonly retryAt?: number | undefined;
}

/** What waits for one cache. Times are milliseconds since 1970. */
export interface CacheReport {
  readonly name: string;
  /** Absent for a cache that has a queue and is no longer configured. */
  readonly url: string | undefined;
  readonly waiting: number;
  /** Those of them that only the operator can mend. */
  readonly stuck: number;
  readonly oldestSeconds: number;
  /** Why uploads fail, if they do. */
  readonly problem: string | undefined;
  /** What is left out, without holding an upload up. */
  readonly warnings?: readonly string[] | undefined;
  readonly totals: UploadTotals;
  /** The oldest of those that wait. */
  readonly uploads: readonly WaitingUpload[];
}

export function noTotals(): UploadTotals {
  return { uploaded: 0, present: 0, upstream: 0, lost: 0, bytes: 0, failures: 0 };
}

/** `listed` bounds how many uploads the report names. */
export function cacheReport(
  cache: Pick<CacheReport, "name" | "url" | "problem" | "warnings" | "totals">,
  waiting: readonly WaitingUpload[],
  now: number,
  listed: number,
): CacheReport {
  const sorted = waiting.toSorted((a, b) => a.queuedAt - b.queuedAt);
  const failing = sorted.find(({ state }) => state === "retrying" || state === "stuck");
  return {
    ...cache,
    problem: cache.problem ?? failing?.reason,
    waiting: sorted.length,
    stuck: sorted.filter(({ state }) => state === "stuck").length,
    oldestSeconds: Math.max(0, now - (sorted[0]?.queuedAt ?? now)) / 1000,
    uploads: sorted.slice(0, listed),
  };
}
