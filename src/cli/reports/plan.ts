import {
  addressOf,
  type Member,
  type Observation,
  type PoolPlan,
  type Provisioner,
  UNUSED,
} from "../../provisioner/index.ts";
import type { Demand } from "../../scheduler/index.ts";
import type { Provisioning } from "../service/provisioning.ts";

export interface PlanReport {
  readonly pools: readonly {
    readonly name: string;
    readonly waiting: number;
    readonly running: number;
    readonly wanted: number;
    readonly problem: string | undefined;
    readonly instances: readonly InstanceReport[];
    readonly steps: readonly { action: string; count: number; instance: string | undefined; reason: string }[];
  }[];
}

interface InstanceReport {
  readonly id: string | undefined;
  readonly state: Member["stage"]["name"];
  readonly type: string | undefined;
  readonly spot: boolean | undefined;
  readonly address: string | undefined;
  readonly since: string;
  readonly note: string | undefined;
}

/** `supposed` is demand to add to what there is. */
export function planReport({ provisioners }: Provisioning, supposed: readonly Demand[] = []): PlanReport {
  const pools = [...provisioners.values()].flatMap((provisioner) =>
    provisioner.plan(withDemand(provisioner.observation, supposed)).map((plan) => poolReport(provisioner, plan)),
  );
  return { pools };
}

function withDemand(observation: Observation | undefined, supposed: readonly Demand[]): Observation | undefined {
  if (supposed.length === 0) return observation;
  return { demand: [...(observation?.demand ?? []), ...supposed], usage: observation?.usage ?? (() => UNUSED) };
}

function poolReport(provisioner: Provisioner, { steps, ...size }: PoolPlan): PlanReport["pools"][number] {
  const pool = provisioner.pools.find(({ name }) => name === size.name);
  const instances = provisioner.members
    .filter((member) => member.pool === size.name)
    .map((member) => {
      const { stage, instance = member.placement, complaint } = member;
      const note =
        stage.name === "draining" ? stage.reason : member.setbacks || stage.name === "booting" ? complaint : undefined;
      const since = new Date(member.since).toISOString();
      return {
        id: member.instance?.id,
        state: stage.name,
        type: instance?.type,
        spot: instance?.spot,
        address: addressOf(member, pool),
        since,
        note,
      };
    });
  return {
    ...size,
    problem: pool && provisioner.obstacle(pool),
    instances,
    steps: steps.map((step) => {
      const subject =
        step.action === "launch"
          ? { count: step.count, instance: undefined }
          : { count: 1, instance: step.member.instance?.id };
      return { action: step.action, ...subject, reason: step.reason };
    }),
  };
}
