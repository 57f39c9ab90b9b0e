import { z } from "zod";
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
  launchedAt: z.number(),
  publicAddress: z.string().optional(),
  privateAddress: z.string().optional(),
  privateName: z.string().optional(),
  spot: z.boolean(),
  /** Whether EC2 has announced that it is taking this spot instance back. */
  reclaimed: z.boolean(),
  /** The key that was put in its user data, as in column 8. */
  hostKey: z.string().optional(),
});
export type Instance = z.infer<typeof instanceSchema>;

export const placementSchema = z.object({ type: z.string(), subnet: z.string().optional(), spot: z.boolean() });
export type Placement = z.infer<typeof placementSchema>;

/** One launch, complete enough to be repeated word for word after a restart. */
export const orderSchema = z.object({ token: z.string(), request: z.record(z.string(), z.unknown()) });
export type Order = z.infer<typeof orderSchema>;

/** `unknown` leaves open whether the call took effect. After any other, it did not. */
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

export class CloudError extends Error {
  constructor(
    readonly kind: ErrorClass,
    message: string,
  ) {
    super(message);
  }
}

export function classOf(error: unknown): ErrorClass {
  return error instanceof CloudError ? error.kind : "unknown";
}

/** One region. Every call ends in bounded time, and none is retried. */
export interface Cloud {
  /** Every instance that bears the fleet's tag, or an error: never a part of them. Recent ones may be missing or stale. */
  list(fleet: string): Promise<Instance[]>;
  /** Changes nothing. */
  prepare(fleet: string, pool: Pool, placement: Placement): Promise<Order>;
  /** However often an order is repeated, it starts at most one instance. */
  launch(order: Order): Promise<Instance>;
  /** Repeating any of these does no harm. An instance that is very new, or long gone, is `not-found`. */
  terminate(id: string): Promise<void>;
  stop(id: string): Promise<void>;
  start(id: string): Promise<void>;
  /** Empty until the instance has written something. */
  consoleOutput(id: string): Promise<string>;
  /** Keeps processes on the instance from reading its user data. */
  hideUserData(id: string): Promise<void>;
}
