import type { Availability } from "../scheduler/index.ts";
import type { FileCapacity } from "./file-budget.ts";
import type { OfferReply } from "./protocol.ts";

/** This share of the descriptors is kept for kinds of build that have nothing waiting. */
const RESERVE = 1 / 8;

export interface OfferFacts {
  readonly availability: Availability;
  /** Present if the asking Nix could build this itself, now or when it has a slot. */
  readonly local?: {
    readonly maxJobs: number;
    readonly slotFree: boolean;
    /** How many builds we have declined in this round of offers. */
    readonly declined: number;
    readonly speedFactor: number;
  };
  /** The smaller of this Nix's and the scheduler's. */
  readonly files: FileCapacity;
  /** How many builds of one kind may wait in the queue. */
  readonly lookAhead: number;
}

/**
 * Answers an offer. `accept` is final and `postpone` costs seconds, so it accepts ahead, but leaves
 * Nix enough builds for its local slots.
 */
export function answer({ availability, local, files, lookAhead }: OfferFacts): OfferReply {
  const { fitting, capacity, queued, free } = availability;
  if (fitting.length === 0) return "decline";
  if (local) {
    if (files.free <= 0) return "decline";
    // Nix claims a free slot throughout a round of offers, even when it has enough to fill them.
    const localSlotLeft = local.slotFree && local.declined < local.maxJobs;
    const localIsFaster = free !== undefined && local.speedFactor > free.machine.speedFactor;
    if (free) return localSlotLeft && localIsFaster ? "decline" : "accept";
    // Nix offers a declined build again whenever a build ends, so one spare build per slot keeps
    // both sides busy.
    const nixHasSpares = local.declined >= local.maxJobs * (local.slotFree ? 2 : 1);
    return nixHasSpares && queued < Math.min(capacity, lookAhead) ? "accept" : "decline";
  }
  if (free || queued === 0) return files.free > 0 ? "accept" : "postpone";
  return queued < lookAhead && files.free > files.total * RESERVE ? "accept" : "postpone";
}
