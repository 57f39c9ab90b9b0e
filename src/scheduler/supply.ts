import type { Capabilities, Machine, Needs } from "../machines/index.ts";
import {
  freeSlots,
  type InstanceFacts,
  type MachineEntry,
  takesBuilds,
} from "./queue/machine-entry.ts";
import type { MachineSlots } from "./queue/machine-slots.ts";

/** Machines that can be had on demand. Builds that fit wait for them. */
export interface PoolOffer extends Capabilities {
  readonly name: string;
  readonly maxMachines: number;
  /** Why it has no machine and cannot get one. */
  readonly problem?: string;
  /** Why it will not grow, which waiting builds are told even while it has machines. */
  readonly notice?: string;
  /** What one slot costs in US dollars an hour, by the URI of each machine that has a price. */
  readonly slotPrices?: Readonly<Record<string, number>>;
}

/** What a provisioner gives the scheduler. */
export interface Supply {
  readonly pools: readonly PoolOffer[];
  readonly machines: readonly {
    readonly machine: Machine;
    readonly pool: string;
    readonly instance?: InstanceFacts;
    readonly maxBuilds?: number;
    /** It takes no new builds. */
    readonly leaving: boolean;
  }[];
}

/** Builds of one kind that have no slot. */
export interface Demand {
  readonly needs: Needs;
  readonly count: number;
  /** Whether they will never be built unless a pool builds them. */
  readonly poolsOnly: boolean;
  /** Pools that have turned them down. */
  readonly avoid: readonly string[];
}

/** What a provisioned machine is being used for. */
export interface Usage {
  /** Slots taken. */
  readonly running: number;
  /** Whether any build or transfer needs it. */
  readonly busy: boolean;
  /** Builds given to it so far. */
  readonly builds: number;
  /** Faults and failed probes in a row. */
  readonly failures: number;
  /** Whether an operator wants it gone. */
  readonly drained?: boolean;
}

interface WaitingBuilds {
  readonly group: {
    readonly needs: Needs;
    readonly avoid: readonly string[];
    readonly entries: readonly MachineEntry[];
  };
  readonly count: number;
}

/** Leaves to listed machines what their free slots can take, using each slot once. */
export function unmetDemand(kinds: readonly WaitingBuilds[]): Demand[] {
  const promised = new Map<MachineSlots, number>();
  return kinds.flatMap(({ group: { needs, avoid, entries }, count: wanted }) => {
    const listed = entries.filter((entry) => entry.pool === undefined && takesBuilds(entry));
    let count = wanted;
    for (const entry of listed) {
      const earlier = promised.get(entry.slots) ?? 0;
      const taken = Math.max(0, Math.min(count, freeSlots(entry) - earlier));
      promised.set(entry.slots, earlier + taken);
      count -= taken;
    }
    return count > 0 ? { needs, avoid, count, poolsOnly: listed.length === 0 } : [];
  });
}
