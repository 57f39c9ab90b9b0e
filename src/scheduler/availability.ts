import type { BuilderEntry } from "./builders/machine-registry.ts";
import type { Dispatcher } from "./queue/dispatcher.ts";
import { freeSlots, takesBuilds } from "./queue/machine-entry.ts";
import type { BuildKind } from "./queue/queue.ts";

/** What a new build would find. */
export interface Availability {
  /** The machines and pools that fit, whether up or not. */
  readonly fitting: readonly string[];
  /** The slots of those that are up, and those that pools could add. */
  readonly capacity: number;
  /** Builds ahead of it that want the same machines. */
  readonly queued: number;
  /** The machine that it would start on at once, if there is one. */
  readonly free: BuilderEntry | undefined;
}

/**
 * `arriving` counts builds that have been accepted for the same machines and are not queued yet.
 */
export function availabilityOf(
  dispatcher: Dispatcher,
  kind: BuildKind<BuilderEntry>,
  arriving: number,
): Availability {
  const { entries, size } = dispatcher.queue.groupFor(kind);
  const pools = dispatcher.poolsFor(kind);
  const distinct = [...new Map(entries.map((entry) => [entry.slots, entry])).values()];
  const listed = distinct.filter(({ pool }) => pool === undefined);
  const free = sum(distinct.map(freeSlots));
  return {
    fitting: [
      ...listed.map(({ machine }) => machine.uri),
      ...pools.map(({ name }) => `pool ${name}`),
    ],
    capacity:
      sum(listed.filter(takesBuilds).map(({ machine }) => machine.maxJobs)) +
      sum(pools.map((pool) => (pool.problem ? 0 : pool.maxMachines * pool.maxJobs))),
    queued: size + Math.max(0, arriving - free),
    free: free > arriving ? dispatcher.queue.place(entries) : undefined,
  };
}

function sum(numbers: readonly number[]): number {
  return numbers.reduce((total, number) => total + number, 0);
}
