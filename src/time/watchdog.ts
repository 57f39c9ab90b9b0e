import type { Clock, Timer } from "./clock.ts";

const CHECKS_PER_LIMIT = 4;

export interface Watched {
  readonly limitMs: number;
  /** A count that grows whenever the peer gets on, such as the bytes that it has sent. */
  progress(): number;
  /**
   * How many times `limitMs` the peer may stand still just now. 0 means that nobody is waiting for
   * it.
   */
  allowance?(): number;
  onStall(stalledMs: number): void;
}

/** Calls `onStall`, once, when a peer has made no progress for too long. */
export function startWatchdog(clock: Clock, watched: Watched): Timer {
  let seen = watched.progress();
  let idleChecks = 0;
  const timer = clock.every(watched.limitMs / CHECKS_PER_LIMIT, () => {
    const progress = watched.progress();
    const allowance = watched.allowance?.() ?? 1;
    idleChecks = allowance > 0 && progress === seen ? idleChecks + 1 : 0;
    seen = progress;
    if (idleChecks === 0 || idleChecks < CHECKS_PER_LIMIT * allowance) return;
    timer.cancel();
    watched.onStall(allowance * watched.limitMs);
  });
  return timer;
}
