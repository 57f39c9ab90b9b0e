import type { Dispatcher } from "./queue/dispatcher.ts";
import { kindOf } from "./task/build-context.ts";
import type { BuildTask } from "./task/build-task.ts";

/** A shorter wait needs no explanation. */
const PATIENCE_MS = 1000;

/** Tells waiting builds why their pool does not grow. It owns the memory of which were told. */
export class PoolNotices {
  /** By the span of the wait, so that a build that is queued again is told again. */
  readonly #told = new WeakMap<BuildTask["span"], string>();

  constructor(readonly dispatcher: Dispatcher) {}

  /** To be called often. It does nothing unless a pool has a notice. */
  announce(tasks: Iterable<BuildTask>, now: number): void {
    const { dispatcher } = this;
    if (!dispatcher.pools.some(({ notice }) => notice)) return;
    for (const { span, spec, context, progress } of tasks) {
      if (span.phase !== "queue" || now - span.start < PATIENCE_MS) continue;
      const pool = dispatcher.poolsFor(kindOf(context, spec.needs)).find(({ notice }) => notice);
      if (!pool) continue;
      const text = `a free slot. Pool '${pool.name}' cannot grow: ${pool.notice}`;
      if (this.#told.get(span) !== text) progress.waiting(text, "long");
      this.#told.set(span, text);
    }
  }
}
