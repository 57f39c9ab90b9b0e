import type { Attempt, BuildExecutor } from "./attempt.ts";

const SPARE_DOWNLOADS = 2;

/** Frees the slot as soon as the builder has answered, unless the sink may want to keep it. */
export function withEarlySlotRelease<A extends Attempt>(next: BuildExecutor<A>): BuildExecutor<A> {
  return async (attempt) => {
    const result = await next(attempt);
    if (!attempt.task.context.outputs.startsDependents) releaseSlotEarly(attempt);
    return result;
  };
}

/** Lets the next build start while the outputs are copied, unless such copies are piling up. */
export function releaseSlotEarly({ grant }: Attempt): void {
  const { slots, machine } = grant.entry;
  if (slots.downloading < machine.maxJobs + SPARE_DOWNLOADS) grant.release();
}
