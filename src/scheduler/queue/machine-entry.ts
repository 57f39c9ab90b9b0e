import type { Machine } from "../../machines/index.ts";
import type { MachineCondition } from "../load/machine-condition.ts";
import type { MachineSlots } from "./machine-slots.ts";

/** The instance behind a provisioned machine, as its cloud has described it. */
export interface InstanceFacts {
  readonly id: string;
  readonly region: string;
  readonly type: string;
  readonly image?: string;
}

/** One line of a machines list, or one provisioned machine, as the queue sees it. */
export interface MachineEntry {
  readonly machine: Machine;
  readonly slots: MachineSlots;
  /** Set for a provisioned machine. */
  readonly pool?: string;
  readonly instance?: InstanceFacts;
  /** How many builds it may take in its life. */
  readonly maxBuilds?: number;
  readonly builder: { readonly up: boolean };
  readonly condition?: MachineCondition;
}

/** The machines that a build may use. An edit to the list replaces the array. */
export interface MachineSet<M> {
  readonly id: number;
  /** Whether pools add their machines to it. */
  readonly withPools?: boolean;
  readonly editedAt?: number;
  readonly entries: readonly M[];
}

export function takesBuilds({ builder, slots }: MachineEntry): boolean {
  return builder.up && !slots.leaving && !slots.drained;
}

export function freeSlots(entry: MachineEntry): number {
  return takesBuilds(entry) ? entry.slots.free(entry.machine.maxJobs, entry.maxBuilds) : 0;
}

/** What a build stays away from after this machine has refused it. A pool's machines are alike. */
export function poolOrUri({ pool, machine }: MachineEntry): string {
  return pool ?? machine.uri;
}
