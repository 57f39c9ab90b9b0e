import type { Supply } from "../scheduler/index.ts";
import type { Fleet } from "./fleet.ts";
import { type Member, machineOf } from "./member.ts";
import type { Pool } from "./pool.ts";

/** A pool at its quota can launch again once a machine has gone, so it gets this long to replace one that worked. */
const SUCCESSION_MS = 2 * 60_000;

/** What the workload is told. `obstacle` says why a pool cannot get another machine. */
export function supplyOf(
  pools: readonly Pool[],
  fleet: Fleet,
  obstacle: (pool: Pool) => string | undefined,
): Supply {
  const { members } = fleet.memory;
  const hopeful = ({ stage, setbacks, proven, since }: Member): boolean => {
    if (stage.name === "launching") return !setbacks;
    if (stage.name === "booting" || stage.name === "ready") return true;
    return proven === true && (stage.name === "draining" || fleet.now() - since < SUCCESSION_MS);
  };
  return {
    pools: pools.map((pool) => {
      const { name, systems, maxJobs, maxMachines, supportedFeatures, mandatoryFeatures } = pool;
      const hope = members.some((member) => member.pool === name && hopeful(member));
      const problem =
        maxMachines === 0 ? "its maxMachines is 0" : hope ? undefined : obstacle(pool);
      return { name, systems, maxJobs, maxMachines, supportedFeatures, mandatoryFeatures, problem };
    }),
    machines: members.flatMap((member) => {
      const [pool, stage] = [fleet.pool(member.pool), member.stage.name];
      if (!pool || !member.served || !member.hostKey || (stage !== "ready" && stage !== "draining"))
        return [];
      return {
        machine: machineOf(member, pool),
        pool: pool.name,
        maxBuilds: pool.maxBuilds,
        leaving: stage === "draining",
      };
    }),
  };
}
