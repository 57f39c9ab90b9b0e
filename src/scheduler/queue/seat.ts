import type { Machine } from "../../machines/index.ts";
import type { StorePath } from "../../nix/index.ts";

/** The slots of one URI, shared by every line that names it. */
export class Slots {
  /** Taken by this scheduler. */
  load = 0;
  /** Builds given to it so far. */
  started = 0;
}

/** One line of a machines list, as the queue sees it. */
export interface Seat {
  readonly machine: Machine;
  readonly slots: Slots;
  readonly builder: {
    /** False while it is benched. */
    readonly up: boolean;
    /** A hint, good for placement only. */
    holds(path: StorePath): boolean;
  };
}

export function loadOf({ slots }: Seat): number {
  return slots.load;
}

export function freeSlots(seat: Seat): number {
  return seat.builder.up ? Math.max(0, seat.machine.maxJobs - loadOf(seat)) : 0;
}
