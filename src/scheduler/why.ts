import { mismatchReason, type Needs } from "../machines/index.ts";
import type { BuilderEntry } from "./builders/machine-registry.ts";
import type { Overload, TimedReadings } from "./load/machine-condition.ts";
import type { Dispatcher } from "./queue/dispatcher.ts";
import { freeSlots } from "./queue/machine-entry.ts";
import { type Input, rate } from "./queue/placement.ts";
import { machineStatus } from "./snapshot.ts";

export interface WhyReport extends Needs {
  readonly machines: readonly {
    readonly uri: string;
    readonly fits: boolean;
    /** Whether the build would go there now. */
    readonly chosen: boolean;
    /** The Nix manual's load ÷ speed. Lower is better. */
    readonly score: number | undefined;
    /** Of the largest inputs, as far as is known. */
    readonly lackingBytes: number | undefined;
    /** Why it does not fit, or cannot take the build now. */
    readonly reason: string | undefined;
    readonly readings: TimedReadings | undefined;
    /** While there are any, it is used last. */
    readonly overloads: readonly Overload[];
  }[];
  readonly pools: readonly {
    readonly name: string;
    readonly fits: boolean;
    readonly reason: string | undefined;
  }[];
}

export function why(
  { queue, pools }: Dispatcher,
  entries: readonly BuilderEntry[],
  needs: Needs,
  inputs: readonly Input[],
): WhyReport {
  const fitting = entries.filter(({ machine }) => !mismatchReason(machine, needs));
  const chosen = queue.place(fitting, { inputs });
  return {
    ...needs,
    machines: rate(entries, inputs, queue.paths).map(
      ({ entry, load, speedFactor, lackingBytes }) => {
        const mismatch = mismatchReason(entry.machine, needs);
        return {
          uri: entry.machine.uri,
          fits: !mismatch,
          chosen: entry === chosen,
          score: mismatch ? undefined : load / speedFactor,
          lackingBytes: mismatch ? undefined : lackingBytes,
          reason: mismatch ?? reasonNotNow(entry),
          readings: entry.condition.readings,
          overloads: entry.condition.overloads,
        };
      },
    ),
    pools: pools.map((pool) => ({
      name: pool.name,
      fits: !mismatchReason(pool, needs),
      reason: mismatchReason(pool, needs) ?? pool.problem,
    })),
  };
}

function reasonNotNow(entry: BuilderEntry): string | undefined {
  const { state, reason } = machineStatus(entry);
  if (freeSlots(entry) > 0) return undefined;
  if (state === "benched") return `it is down: ${reason}`;
  return state === "drained" || state === "leaving" ? `it is ${state}` : "all its slots are taken";
}
