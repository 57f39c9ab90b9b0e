import type { Attempt, BuildExecutor } from "./attempt.ts";

/** Waits until the machine has nothing that the build must not see, such as a rebuild's copy. */
export function withClearance(next: BuildExecutor<Attempt>): BuildExecutor<Attempt> {
  return async (attempt) => {
    const { task, grant, beforeAttempt } = attempt;
    for (;;) {
      const clearing = beforeAttempt?.(task, grant.entry);
      // The task moves to the machine in this same turn, so nothing can get in its way again.
      if (!clearing) return next(attempt);
      await clearing;
      task.signal.throwIfAborted();
    }
  };
}
