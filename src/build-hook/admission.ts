import type { Availability } from "../scheduler/index.ts";
import type { Room } from "./file-budget.ts";
import type { Reply } from "./protocol.ts";

/** Kept free of builds that would only wait, so that a build of another kind can still start. */
const RESERVE = 1 / 8;

export interface Situation {
  readonly availability: Availability;
  /** Present if the asking Nix could build this itself, now or when it has a slot. */
  readonly local?: {
    readonly maxJobs: number;
    readonly slotFree: boolean;
    /** Builds that it was left in this round of offers. */
    readonly declined: number;
    readonly speedFactor: number;
  };
  /** The smaller of this Nix's and the scheduler's. */
  readonly room: Room;
  /** How many builds of one kind may wait in the queue. */
  readonly lookAhead: number;
}

/** Answers an offer. `accept` is final and `postpone` costs seconds, so it accepts ahead but leaves local slots fed. */
export function answer({ availability, local, room, lookAhead }: Situation): Reply {
  const { fitting, capacity, queued, freeSpeed } = availability;
  if (fitting.length === 0) return "decline";
  if (local) {
    if (room.free <= 0) return "decline";
    // Nix claims a free slot throughout a round of offers, even once it has been left enough to fill them all.
    const unfed = local.slotFree && local.declined < local.maxJobs;
    if (freeSpeed !== undefined)
      return unfed && local.speedFactor > freeSpeed ? "decline" : "accept";
    // Whatever Nix cannot start comes back as soon as any build ends, so one wave each is all that need be set aside.
    const localWave = local.declined >= local.maxJobs * (local.slotFree ? 2 : 1);
    return localWave && queued < Math.min(capacity, lookAhead) ? "accept" : "decline";
  }
  if (freeSpeed !== undefined || queued === 0) return room.free > 0 ? "accept" : "postpone";
  return queued < lookAhead && room.free > room.total * RESERVE ? "accept" : "postpone";
}
