import type { PoolOffer, Supply } from "../scheduler/index.ts";
import type { Fleet } from "./fleet.ts";
import type { Pool } from "./pool.ts";
import { machineOf, type PoolMember, uriOf } from "./pool-member.ts";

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
  const mayTakeBuilds = (member: PoolMember, graceMs: number): boolean => {
    const { stage, failedCalls, answeredHeartbeat, since } = member;
    if (stage.name === "launching") return !failedCalls;
    if (stage.name === "booting" || stage.name === "ready") return true;
    return (
      answeredHeartbeat === true && (stage.name === "draining" || fleet.now() - since < graceMs)
    );
  };
  return {
    pools: pools.map((pool) => {
      const { name, systems, maxJobs, maxMachines, supportedFeatures, mandatoryFeatures } = pool;
      const notice = fleet.budgetProblem(name);
      const own = members.filter((member) => member.pool === name);
      const graceMs = notice ? 0 : REPLACEMENT_GRACE_MS;
      const hasMachine = own.some((member) => mayTakeBuilds(member, graceMs));
      const problem =
        maxMachines === 0 ? "its maxMachines is 0" : hasMachine ? undefined : launchProblem(pool);
      const offer = { name, systems, maxJobs, maxMachines, supportedFeatures, mandatoryFeatures };
      return { ...offer, problem, notice, slotPrices: slotPricesOf(pool, own, fleet) };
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

/** Members that have just gone are included, since their builds may still be ending. */
function slotPricesOf(
  { maxJobs }: Pool,
  members: readonly PoolMember[],
  fleet: Fleet,
): PoolOffer["slotPrices"] {
  const meters = fleet.deps.costs?.ledger?.meters;
  if (!meters) return undefined;
  return Object.fromEntries(
    members.flatMap((member) => {
      const price = member.instance && meters.get(member.instance.id)?.price;
      return price === undefined || !member.served ? [] : [[uriOf(member), price / maxJobs]];
    }),
  );
}
