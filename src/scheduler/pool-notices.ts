import type { Scheduler } from "./scheduler.ts";
import type { BuildTask } from "./task/build-task.ts";

/** A shorter wait needs no explanation. */
const PATIENCE_MS = 1000;

/** Tells waiting builds why their pool does not grow. It owns the memory of which were told. */
export class PoolNotices {
  /** By the span of the wait, so that a build that is queued again is told again. */
  readonly #told = new WeakMap<BuildTask["span"], string>();
  #announcedAt = 0;

  constructor(readonly scheduler: Scheduler) {}

  /** To be called often. It does nothing unless a pool has a notice. */
  announce(): void {
    const { pools, tasks, dispatcher, settings } = this.scheduler;
    const now = settings.clock.now();
    if (now - this.#announcedAt < PATIENCE_MS || !pools.some(({ notice }) => notice)) return;
    this.#announcedAt = now;
    for (const { span, spec, context, progress } of tasks) {
      if (span.phase !== "queue" || now - span.start < PATIENCE_MS) continue;
      const kind = { machineSet: context.machineSet, needs: spec.needs, avoid: [] };
      const pool = dispatcher.poolsFor(kind).find(({ notice }) => notice);
      if (!pool) continue;
      const text = `a free slot. Pool '${pool.name}' cannot grow: ${pool.notice}`;
      if (this.#told.get(span) !== text) progress.waiting(text, "long");
      this.#told.set(span, text);
    }
  }
}
