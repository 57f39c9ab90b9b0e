import type { Demand, PoolOffer } from "../scheduler/index.ts";
import type { PoolCostToday } from "./costs/costs.ts";
import type { PoolPlan, ScalingAction } from "./plan.ts";
import type { Pool } from "./pool.ts";
import { addressOf, type PoolMember } from "./pool-member.ts";
import type { Provisioner } from "./provisioner.ts";
import { UNUSED } from "./workload.ts";

export interface PoolReport extends Omit<PoolPlan, "steps"> {
  readonly systems: readonly string[];
  readonly maxMachines: number;
  /** Why it cannot launch. */
  readonly problem: string | undefined;
  /** What will keep it from launching, unless someone acts. */
  readonly warning?: string | undefined;
  /** When EC2 and the demand were last both known, in milliseconds since 1970. */
  readonly informedAt: number;
  /** Missing if the pool uses no prices. */
  readonly costToday?: PoolCostToday;
  readonly instances: readonly InstanceReport[];
  readonly steps: readonly StepReport[];
}

interface InstanceReport {
  readonly id: string | undefined;
  readonly state: PoolMember["stage"]["name"];
  readonly since: number;
  readonly type: string | undefined;
  readonly spot: boolean | undefined;
  readonly address: string | undefined;
  readonly note: string | undefined;
}

interface StepReport {
  readonly action: ScalingAction["action"];
  readonly count: number;
  readonly instance: string | undefined;
  readonly reason: string;
}

/** Each pool's state and plan, without secrets. `supposed` is added to the real demand. */
export function reportPools(
  provisioner: Provisioner,
  supposed: readonly Demand[] = [],
): PoolReport[] {
  const { observation, informedAt } = provisioner;
  const withSupposed = {
    demand: [...(observation?.demand ?? []), ...supposed],
    outlooks: observation?.outlooks,
    demandWithoutOutlook: [...(observation?.demandWithoutOutlook ?? []), ...supposed],
    usage: observation?.usage ?? (() => UNUSED),
  };
  return provisioner
    .plan(supposed.length > 0 ? withSupposed : observation)
    .map(({ steps, ...size }) => {
      const pool = provisioner.pools.find(({ name }) => name === size.name);
      return {
        ...size,
        systems: pool?.systems ?? [],
        maxMachines: pool?.maxMachines ?? 0,
        problem: pool && provisioner.launchProblem(pool),
        warning: pool && provisioner.warning(pool),
        informedAt,
        costToday: pool && provisioner.costToday(pool),
        instances: provisioner.members
          .filter((member) => member.pool === size.name)
          .map((member) => reportInstance(member, pool)),
        steps: steps.map(reportStep),
      };
    });
}

/** Reports a pool that no provisioner manages, so that its alerts can still fire. */
export function reportUnmanagedPool({
  name,
  systems,
  maxMachines,
  problem,
}: PoolOffer): PoolReport {
  const unknown = { waiting: 0, running: 0, wanted: 0, informedAt: 0, instances: [], steps: [] };
  return { name, systems, maxMachines, problem, ...unknown };
}

function reportInstance(member: PoolMember, pool: Pool | undefined): InstanceReport {
  const { stage, since, instance, placement, lastFailure, failedCalls } = member;
  const { type, spot } = instance ?? placement ?? {};
  const note =
    stage.name === "draining"
      ? stage.reason
      : failedCalls || stage.name === "booting"
        ? lastFailure
        : undefined;
  return {
    id: instance?.id,
    state: stage.name,
    since,
    type,
    spot,
    address: addressOf(member, pool),
    note,
  };
}

function reportStep(step: ScalingAction): StepReport {
  const { action, reason } = step;
  if (step.action === "launch") return { action, count: step.count, instance: undefined, reason };
  return { action, count: 1, instance: step.member.instance?.id, reason };
}
