import type { Attempt, BuildExecutor } from "./attempt.ts";

const SPARE_DOWNLOADS = 2;

/** Lets the next build start while the outputs are copied, unless such copies are piling up. */
export function withEarlySlotRelease<A extends Attempt>(next: BuildExecutor<A>): BuildExecutor<A> {
  return async (attempt) => {
    const result = await next(attempt);
    const { slots, machine } = attempt.grant.entry;
    if (slots.downloading < machine.maxJobs + SPARE_DOWNLOADS) attempt.grant.release();
    return result;
  };
}
