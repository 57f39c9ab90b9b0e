import { mismatchReason, type Needs } from "../machines/index.ts";
import type { BuilderEntry } from "./builders/machine-registry.ts";
import { freeSlots } from "./queue/machine-entry.ts";
import { type Input, place, rate } from "./queue/placement.ts";
import { machineStatus } from "./snapshot.ts";
import type { PoolOffer } from "./supply.ts";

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
  }[];
  readonly pools: readonly {
    readonly name: string;
    readonly fits: boolean;
    readonly reason: string | undefined;
  }[];
}

/** Shows how placement sees a build. */
export function why(
  entries: readonly BuilderEntry[],
  pools: readonly PoolOffer[],
  needs: Needs,
  inputs: readonly Input[],
): WhyReport {
  const chosen = place(
    entries.filter(({ machine }) => !mismatchReason(machine, needs)),
    inputs,
  );
  return {
    ...needs,
    machines: entries.map((seat) => {
      const unfit = mismatchReason(seat.machine, needs);
      const rating = unfit ? undefined : rate(seat, inputs);
      const score = rating && rating.load / rating.speedFactor;
      return {
        uri: seat.machine.uri,
        fits: !unfit,
        chosen: seat === chosen,
        score,
        lackingBytes: rating?.lackingBytes,
        reason: unfit ?? hindrance(seat),
      };
    }),
    pools: pools.map((pool) => ({
      name: pool.name,
      fits: !mismatchReason(pool, needs),
      reason: mismatchReason(pool, needs) ?? pool.problem,
    })),
  };
}

function hindrance(seat: BuilderEntry): string | undefined {
  const { state, reason } = machineStatus(seat);
  if (freeSlots(seat) > 0) return undefined;
  if (state === "benched") return `it is down: ${reason}`;
  return state === "drained" || state === "leaving" ? `it is ${state}` : "all its slots are taken";
}
