import { setTimeout as sleep } from "node:timers/promises";

/** The longest delay that a timer of Node's can hold, about 24 days. */
const MAX_DELAY_MS = 2 ** 31 - 1;

export interface Timer {
  cancel(): void;
}

/** Time as the rest of Drover sees it. Tests pass in a clock that moves only when they step it. */
export interface Clock {
  /** Milliseconds since 1970. */
  now(): number;
  /** Runs `action` once. The timer does not keep the process alive. */
  after(delayMs: number, action: () => void): Timer;
  /** Runs `action` again and again. The timer does not keep the process alive. */
  every(intervalMs: number, action: () => void): Timer;
  /** Keeps the process alive until it resolves. Rejects if `signal` is aborted first. */
  sleep(delayMs: number, signal?: AbortSignal): Promise<void>;
}

export const systemClock: Clock = {
  now: () => Date.now(),
  after: (delayMs, action) => timerOf(setTimeout(action, Math.min(delayMs, MAX_DELAY_MS))),
  every: (intervalMs, action) => timerOf(setInterval(action, Math.min(intervalMs, MAX_DELAY_MS))),
  sleep: (delayMs, signal) => sleep(Math.min(delayMs, MAX_DELAY_MS), undefined, { signal }),
};

/**
 * Waits for `work` for at most `limitMs`, and returns nothing if that was too short. The work
 * itself goes on.
 */
export function waitAtMost<T>(
  clock: Clock,
  limitMs: number,
  work: Promise<T>,
): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = clock.after(limitMs, () => resolve(undefined));
    work.then(resolve, reject).finally(() => timer.cancel());
  });
}

function timerOf(timeout: NodeJS.Timeout): Timer {
  timeout.unref();
  return { cancel: () => clearTimeout(timeout) };
}
