import type { Supply } from "../scheduler/index.ts";
import type { Fleet } from "./fleet.ts";
import type { Pool } from "./pool.ts";
import { machineOf, type PoolMember } from "./pool-member.ts";

/**
 * How long a pool may take to replace a working machine before its waiting builds fail. A pool at
 * its quota can launch again only once the old instance has gone.
 */
const REPLACEMENT_GRACE_MS = 2 * 60_000;

/** Lists the pools and their usable machines. `launchProblem` says why a pool cannot grow. */
export function supplyOf(
  pools: readonly Pool[],
  fleet: Fleet,
  launchProblem: (pool: Pool) => string | undefined,
): Supply {
  const { members } = fleet.state;
  const mayTakeBuilds = ({ stage, failedCalls, answeredHeartbeat, since }: PoolMember): boolean => {
    if (stage.name === "launching") return !failedCalls;
    if (stage.name === "booting" || stage.name === "ready") return true;
    return (
      answeredHeartbeat === true &&
      (stage.name === "draining" || fleet.now() - since < REPLACEMENT_GRACE_MS)
    );
  };
  return {
    pools: pools.map((pool) => {
      const { name, systems, maxJobs, maxMachines, supportedFeatures, mandatoryFeatures } = pool;
      const hasMachine = members.some((member) => member.pool === name && mayTakeBuilds(member));
      const problem =
        maxMachines === 0 ? "its maxMachines is 0" : hasMachine ? undefined : launchProblem(pool);
      return { name, systems, maxJobs, maxMachines, supportedFeatures, mandatoryFeatures, problem };
    }),
    machines: members.flatMap((member) => {
      const pool = fleet.pool(member.pool);
      const stage = member.stage.name;
      if (!pool || !member.served || !member.hostKey || (stage !== "ready" && stage !== "draining"))
        return [];
      const { instance, region } = member;
      return {
        machine: machineOf(member, pool),
        pool: pool.name,
        instance: instance && {
          id: instance.id,
          region,
          type: instance.type,
          image: instance.image,
        },
        maxBuilds: pool.maxBuilds,
        leaving: stage === "draining",
      };
    }),
  };
}
