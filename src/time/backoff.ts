import type { Clock } from "./clock.ts";

/** A delay that doubles with each failure. */
export interface Backoff {
  readonly firstMs: number;
  readonly longestMs: number;
}

export interface RetryPolicy extends Backoff {
  readonly retries: number;
  isTransient(error: unknown): boolean;
}

/**
 * The delay after a number of failures in a row, counted from 1. With `random`, it is spread between half and one and a
 * half times that, so that those who failed together do not come back together.
 */
export function backoffMs(backoff: Backoff, failures: number, random?: () => number): number {
  const delayMs = Math.min(backoff.longestMs, backoff.firstMs * 2 ** Math.max(0, failures - 1));
  return random ? delayMs * (0.5 + random()) : delayMs;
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
