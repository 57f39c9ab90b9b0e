import type { Supply } from "../scheduler/index.ts";
import { type Member, machineOf } from "./member.ts";
import type { Pool } from "./pool.ts";

/** What the workload is told. `obstacle` says why a pool cannot get another machine. */
export function supplyOf(
  pools: readonly Pool[],
  members: readonly Member[],
  settingsOf: (pool: string) => Pool | undefined,
  obstacle: (pool: Pool) => string | undefined,
): Supply {
  const hopeful = ({ stage, setbacks }: Member): boolean =>
    stage.name === "booting" || stage.name === "ready" || (stage.name === "launching" && !setbacks);
  return {
    pools: pools.map((pool) => {
      const { name, systems, maxJobs, maxMachines, supportedFeatures, mandatoryFeatures } = pool;
      const hope = members.some((member) => member.pool === name && hopeful(member));
      const problem = maxMachines === 0 ? "its maxMachines is 0" : hope ? undefined : obstacle(pool);
      return { name, systems, maxJobs, maxMachines, supportedFeatures, mandatoryFeatures, problem };
    }),
    machines: members.flatMap((member) => {
      const [pool, stage] = [settingsOf(member.pool), member.stage.name];
      if (!pool || !member.served || !member.hostKey || (stage !== "ready" && stage !== "draining")) return [];
      return {
        machine: machineOf(member, pool),
        pool: pool.name,
        maxBuilds: pool.maxBuilds,
        leaving: stage === "draining",
      };
    }),
  };
}
