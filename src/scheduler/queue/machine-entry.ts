import type { Machine } from "../../machines/index.ts";
import type { StorePath } from "../../nix/index.ts";

/** The slots of one URI, shared by every line that names it. */
export class MachineSlots {
  /** Taken by this scheduler. */
  load = 0;
  /** Taken by other schedulers, as far as is known. */
  foreign = 0;
  /** Left alone for a moment, since another scheduler has them or should get them. */
  withheld = 0;
  /** Kept for builds whose clients have been told of this machine, and which are about to join the queue. */
  promised = 0;
  /** Builds given to it so far. */
  started = 0;
  /** Builds that still need it, counting those that have left their slot and are copying outputs. */
  engaged = 0;
  /** Whether it is on its way out of its pool. */
  leaving = false;
  /** Whether an operator has taken it out of use. */
  drained = false;
}

/** One line of a machines list, as the queue sees it. */
export interface MachineEntry {
  readonly machine: Machine;
  readonly slots: MachineSlots;
  /** Set for a provisioned machine. */
  readonly pool?: string;
  /** How many builds it may take in its life. */
  readonly maxBuilds?: number;
  readonly builder: {
    /** False while it is benched. */
    readonly up: boolean;
    /** A hint, good for placement only. */
    holds(path: StorePath): boolean;
  };
}

export function loadOf({ slots }: MachineEntry): number {
  return slots.load + slots.foreign + slots.promised;
}

export function isOpen({ builder, slots }: MachineEntry): boolean {
  return builder.up && !slots.leaving && !slots.drained;
}

export function freeSlots(seat: MachineEntry): number {
  const { machine, slots, maxBuilds = Number.POSITIVE_INFINITY } = seat;
  if (!isOpen(seat)) return 0;
  return Math.max(
    0,
    Math.min(
      machine.maxJobs - loadOf(seat) - slots.withheld,
      maxBuilds - slots.started - slots.promised,
    ),
  );
}

/** What a build that it has turned down stays away from. The machines of a pool are all alike. */
export function kindOf({ pool, machine }: MachineEntry): string {
  return pool ?? machine.uri;
}
