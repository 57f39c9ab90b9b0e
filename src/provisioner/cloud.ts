import * as z from "zod";
import type { Pool } from "./pool.ts";

export const instanceSchema = z.object({
  id: z.string(),
  /** The client token that it was launched with. */
  token: z.string(),
  pool: z.string(),
  state: z.enum(["pending", "running", "stopping", "stopped", "shutting-down", "terminated"]),
  /** Why it last changed state, as EC2 puts it. */
  stateReason: z.string().optional(),
  type: z.string(),
  /** The id of the AMI that it was launched from. */
  image: z.string().optional(),
  subnet: z.string().optional(),
  zone: z.string().optional(),
  /** When it was launched, or last started. */
  launchedAt: z.number(),
  /** When it was stopped or terminated, if EC2 says so. */
  endedAt: z.number().optional(),
  publicAddress: z.string().optional(),
  privateAddress: z.string().optional(),
  privateName: z.string().optional(),
  spot: z.boolean(),
  /** Whether EC2 has announced that it is taking this spot instance back. */
  reclaimed: z.boolean(),
  /** The host key that was put in its user data, as a public-key line in base64. */
  hostKey: z.string().optional(),
  /** Whether it has an instance profile, which a launch template can attach too. */
  hasRole: z.boolean().optional(),
  /**
   * The state of its metadata service. EC2 turns the service off some time after it was asked to.
   */
  metadata: z.enum(["enabled", "disabling", "disabled"]).optional(),
});
export type Instance = z.infer<typeof instanceSchema>;

export const placementSchema = z.object({
  type: z.string(),
  subnet: z.string().optional(),
  spot: z.boolean(),
});
export type Placement = z.infer<typeof placementSchema>;

export interface SpotPrice {
  readonly type: string;
  readonly zone: string;
  /** In US dollars an hour. */
  readonly price: number;
}

/** One launch, with everything that is needed to send the same request again after a restart. */
export const orderSchema = z.object({
  token: z.string(),
  request: z.record(z.string(), z.unknown()),
});
export type LaunchOrder = z.infer<typeof orderSchema>;

/** Why a call failed. After `unknown` it may have taken effect. After any other, it has not. */
export type ErrorClass =
  | "capacity"
  | "subnet-full"
  | "quota"
  | "throttled"
  | "unknown"
  | "auth"
  | "config"
  | "not-found"
  | "wrong-state"
  | "spent-token";

/**
 * Which other launches EC2 would refuse for the same reason. `type` covers one instance type in one
 * market, which is spot or on-demand.
 */
export type RefusalScope = "placement" | "type" | "subnet" | "market" | "pool";

/** A failed call to EC2, classified by what the provisioner should do about it. */
export class CloudError extends Error {
  constructor(
    readonly kind: ErrorClass,
    message: string,
    readonly scope: RefusalScope = "pool",
  ) {
    super(message);
  }
}

/** The credentials are good, but the IAM policy does not allow this call on this resource. */
export class PolicyDeniedError extends CloudError {
  constructor(message: string) {
    // A policy can allow some instance types, subnets or markets and not others.
    super("auth", message, "placement");
  }
}

export function classOf(error: unknown): ErrorClass {
  return error instanceof CloudError ? error.kind : "unknown";
}

/** One region. Every call ends in bounded time, and none is retried. */
export interface Cloud {
  /**
   * Returns all instances with the fleet's tag, or throws. It never returns a partial list, but
   * recent changes may be missing from it.
   */
  list(fleet: string): Promise<Instance[]>;
  /** Builds the order for one launch. It changes nothing in EC2. */
  prepare(fleet: string, pool: Pool, placement: Placement): Promise<LaunchOrder>;
  /** Says so if the pool's image is gone, or will soon be. */
  imageWarning(pool: Pool): Promise<string | undefined>;
  /** However often an order is repeated, it starts at most one instance. */
  launch(order: LaunchOrder): Promise<Instance>;
  /**
   * Repeating any of these does no harm. An instance that is very new, or long gone, is
   * `not-found`. Under a policy that asks for the fleet's tag it is a `PolicyDeniedError` instead,
   * since EC2 finds no tag to compare.
   */
  terminate(id: string): Promise<void>;
  stop(id: string): Promise<void>;
  start(id: string): Promise<void>;
  /** The current prices of these types, in each zone that sells them. */
  spotPrices(types: readonly string[]): Promise<SpotPrice[]>;
  /** The zone of each of these subnets that exists. */
  zonesOf(subnets: readonly string[]): Promise<Map<string, string>>;
  /** Empty until the instance has written something. */
  consoleOutput(id: string): Promise<string>;
  /**
   * Keeps processes on the instance from reading its user data, once a listing shows `metadata` as
   * disabled.
   */
  hideUserData(id: string): Promise<void>;
}
