import { mismatchReason } from "../machines/index.ts";
import type { Pool } from "./pool.ts";
import { minMachinesAt } from "./windows.ts";
import type { PoolDemand } from "./workload.ts";

export interface PoolLoad {
  readonly pool: Pool;
  /** Builds on those of its machines that are staying. */
  readonly running: number;
  /**
   * How many machines it can have now. That is below `maxMachines` while it cannot launch, or while
   * machines that are being removed still count toward that limit.
   */
  readonly ceiling?: number;
}

export interface Size {
  readonly pool: Pool;
  readonly waiting: number;
  readonly running: number;
  readonly wanted: number;
}

/**
 * How many machines each pool should have. A waiting build counts toward the first pool that fits
 * and has room.
 */
export function size(
  loads: readonly PoolLoad[],
  demand: readonly PoolDemand[],
  now: number,
): Size[] {
  const shares = loads.map((load) => ({ ...load, waiting: 0, needsOneMachine: false }));
  const kinds = demand.map((kind) => ({
    kind,
    fitting: shares.filter(
      ({ pool }) =>
        [kind.needs, ...(kind.alternatives ?? [])].some((needs) => !mismatchReason(pool, needs)) &&
        !kind.avoid.includes(pool.name) &&
        pool.maxMachines > 0,
    ),
  }));

  for (const { kind, fitting } of kinds.sort((a, b) => a.fitting.length - b.fitting.length)) {
    let left = kind.count;
    for (const share of fitting) {
      const { runnablesPerMachine, maxMachines, ignoredRunnables } = share.pool;
      const machines = share.ceiling ?? maxMachines;
      const room =
        machines === 0
          ? 0
          : machines * runnablesPerMachine + ignoredRunnables - share.running - share.waiting;
      const taken = Math.max(0, Math.min(left, room));
      share.waiting += taken;
      share.needsOneMachine ||= taken > 0 && kind.poolsOnly;
      left -= taken;
    }
    if (fitting[0]) fitting[0].waiting += left;
  }

  return shares.map(({ pool, waiting, running, needsOneMachine }) => {
    const needed = Math.ceil(
      Math.max(waiting + running - pool.ignoredRunnables, 0) / pool.runnablesPerMachine,
    );
    // ignoredRunnables leaves builds to other machines. Where there are none, they would wait for
    // ever.
    const wanted = Math.min(
      pool.maxMachines,
      Math.max(needed, Number(needsOneMachine), minMachinesAt(pool, now)),
    );
    return { pool, waiting, running, wanted };
  });
}
