import type { Clock } from "./clock.ts";

/** A delay that grows with each failure. */
export interface Backoff {
  readonly firstMs: number;
  readonly longestMs: number;
  /** What each further failure multiplies the delay by. The default is 2. */
  readonly factor?: number;
  /** How far a random spread may move the delay, as a fraction of it. The default is 0.5. */
  readonly jitter?: number;
}

export interface RetryPolicy extends Backoff {
  readonly retries: number;
  isTransient(error: unknown): boolean;
}

/**
 * The delay after a number of failures in a row, counted from 1. With `random`, it is spread by
 * `jitter`, so that callers that failed together do not retry together.
 */
export function backoffMs(backoff: Backoff, failures: number, random?: () => number): number {
  const { firstMs, longestMs, factor = 2, jitter = 0.5 } = backoff;
  const delayMs = Math.min(longestMs, firstMs * factor ** Math.max(0, failures - 1));
  return random ? delayMs * (1 - jitter + 2 * jitter * random()) : delayMs;
}

/** Repeats `work` while it fails with a transient error and retries are left. */
export async function withRetries<T>(
  clock: Clock,
  policy: RetryPolicy,
  work: () => Promise<T>,
): Promise<T> {
  for (let failures = 1; ; failures++) {
    try {
      return await work();
    } catch (error) {
      if (failures > policy.retries || !policy.isTransient(error)) throw error;
      await clock.sleep(backoffMs(policy, failures, Math.random));
    }
  }
}
