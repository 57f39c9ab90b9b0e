import type { MachineEntry } from "./machine-entry.ts";
import { type Candidate, comesFirst } from "./order.ts";
import { type MachineChoice, type PathHolders, type PlacementRequest, place } from "./placement.ts";

/** Decides which build goes next, and where. Both functions are pure. */
export interface QueuePolicy {
  /** Whether `a` should get a free slot before `b`. */
  comesFirst(a: Candidate, b: Candidate): boolean;
  /** Chooses among machines that fit. Returns nothing only if none has a free slot. */
  place<M extends MachineEntry>(
    entries: readonly M[],
    request: PlacementRequest,
    paths: PathHolders,
  ): MachineChoice<M> | undefined;
}

export const DEFAULT_POLICY: QueuePolicy = { comesFirst, place };
