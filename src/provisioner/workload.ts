import type { Needs } from "../machines/index.ts";
import type { Demand, Outlook, Supply, Usage } from "../scheduler/index.ts";
import type { PoolMember } from "./pool-member.ts";

export const UNUSED: Usage = { running: 0, busy: false, builds: 0, failures: 0 };

export interface PoolDemand extends Demand {
  /** A pool that meets any of these can take the builds too. */
  readonly alternatives?: readonly Needs[];
}

export interface Observation {
  readonly demand: readonly PoolDemand[];
  /** From the schedulers that know how long their builds take. Hydra gives none. */
  readonly outlooks?: readonly Outlook[];
  /** The part of `demand` that is in none of `outlooks`. */
  readonly demandWithoutOutlook?: readonly PoolDemand[];
  usage(member: PoolMember): Usage;
}

/** What the machines build for: this scheduler, several schedulers, or Hydra. */
export interface Workload {
  /** The least time between two observations. */
  readonly pollMs: number;
  /** How long after a machine was withdrawn it may still be given a build. */
  readonly settleMs: number;
  /** Rejects if the state is unknown, since a guess could terminate a busy machine. */
  observe(): Promise<Observation>;
  publish(supply: Supply): Promise<void>;
}

/** For working out a plan while no scheduler runs. */
export const NO_WORK: Workload = {
  pollMs: 0,
  settleMs: 0,
  observe: async () => ({ demand: [], usage: () => UNUSED }),
  publish: async () => {},
};
