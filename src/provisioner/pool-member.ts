import * as z from "zod";
import type { Machine, SshAddress } from "../machines/index.ts";
import { instanceSchema, orderSchema, placementSchema } from "./cloud.ts";
import type { Pool } from "./pool.ts";

/** What the provisioner intends for an instance. What EC2 last said about it is in `instance`. */
const stageSchema = z.discriminatedUnion("name", [
  /** `uncertain` is set if an earlier try may have started an instance. */
  z.object({ name: z.literal("launching"), order: orderSchema, uncertain: z.boolean() }),
  z.object({ name: z.literal("booting") }),
  z.object({ name: z.literal("ready") }),
  /** `surplus` is set for a healthy machine, which may return to service or be stopped. */
  z.object({ name: z.literal("draining"), reason: z.string(), surplus: z.boolean() }),
  z.object({ name: z.literal("stopped") }),
  z.object({ name: z.literal("terminating") }),
  /** Remembered for a while, so that a stale listing does not bring it back. */
  z.object({ name: z.literal("gone") }),
]);
export type Stage = z.infer<typeof stageSchema>;

/** What is stored about a member. */
export const recordSchema = z.object({
  token: z.string(),
  pool: z.string(),
  region: z.string(),
  stage: stageSchema,
  /** When the stage began. */
  since: z.number(),
  createdAt: z.number(),
  placement: placementSchema.optional(),
  instance: instanceSchema.optional(),
  /** The verified host key, in base64. It is kept per instance, since EC2 reuses addresses. */
  hostKey: z.string().optional(),
  /** How to log in. It is stored, since the pool may be removed while a build still runs. */
  login: z
    .object({ host: z.string(), port: z.number(), user: z.string(), sshKey: z.string() })
    .partial()
    .required({ host: true })
    .optional(),
  /** Whether it may ever have been given builds. */
  served: z.boolean(),
});

/** One machine of a pool, from before its launch until after its end. */
export type PoolMember = z.infer<typeof recordSchema> & {
  /** No call is made for this member before this time, nor while `calling` is set. */
  nextCallAt?: number;
  calling?: boolean;
  /** Failed calls in a row, and the latest one's reason. */
  failedCalls?: number;
  lastFailure?: string;
  /** Whether it has answered a heartbeat since this process started. */
  answeredHeartbeat?: boolean;
  idleSince?: number;
  /** Its count of builds when last observed. A change reveals a build too short to be seen. */
  builds?: number;
  /** When the workload was told to give it no more builds. */
  withdrawnAt?: number;
  /** When a successful listing first lacked it. */
  missingSince?: number;
  /** When a listing last showed it to this process. */
  listedAt?: number;
};

export function enterStage(member: PoolMember, stage: Stage, now: number): void {
  Object.assign(member, {
    stage,
    since: now,
    nextCallAt: 0,
    failedCalls: 0,
    idleSince: now,
    withdrawnAt: undefined,
  });
}

/** Whether the member takes builds now, or will once it has booted. */
export function isStaying({ stage }: PoolMember): boolean {
  return stage.name === "launching" || stage.name === "booting" || stage.name === "ready";
}

export function uriOf({ pool, instance }: PoolMember): string {
  return `ec2://${pool}/${instance?.id}`;
}

export function addressOf({ instance }: PoolMember, pool: Pool | undefined): string | undefined {
  const { publicAddress, privateAddress } = instance ?? {};
  return {
    public: publicAddress,
    private: privateAddress,
    either: publicAddress ?? privateAddress,
  }[pool?.ec2.address ?? "either"];
}

/** The member as a builder. */
export function machineOf(member: PoolMember, pool: Pool): Machine & { address: SshAddress } {
  const { systems, maxJobs, speedFactor, supportedFeatures, mandatoryFeatures } = pool;
  const address = {
    kind: "ssh",
    protocol: pool.protocol === "ssh" ? "serve" : "worker",
    host: addressOf(member, pool) ?? "",
    port: pool.sshPort,
    user: pool.sshUser,
    sshKey: pool.sshKey,
    hostKey: member.hostKey,
    compress: false,
  } as const;
  return {
    uri: uriOf(member),
    address,
    systems,
    maxJobs,
    speedFactor,
    supportedFeatures,
    mandatoryFeatures,
  };
}
