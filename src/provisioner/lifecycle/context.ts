import type { EventEmitter } from "node:events";
import type { Destination } from "../../ssh/index.ts";
import type { Cloud, ErrorClass } from "../cloud.ts";
import type { HeartbeatOutcome } from "../instance-ssh/heartbeat-command.ts";
import type { LaunchBackoff } from "../launch-backoff.ts";
import type { Pool } from "../pool.ts";
import type { PoolMember, Stage } from "../pool-member.ts";

/** EC2 is eventually consistent, and a listing may take this long to show a change. */
export const CONSISTENCY_MS = 5 * 60_000;
/** A pool whose calls get no clear answer for this long fails its waiting builds. */
export const UNCLEAR_ANSWER_LIMIT_MS = 60_000;

export interface ProvisionerEvents {
  stage: [
    event: {
      pool: string;
      instance: string | undefined;
      stage: Stage["name"];
      reason: string | undefined;
    },
  ];
  booted: [event: { pool: string; seconds: number }];
  billed: [event: { pool: string; seconds: number }];
  /** An operation has failed. `kind` is set if the error came from EC2. */
  failure: [event: { operation: string; reason: string; pool?: string; kind?: ErrorClass }];
}

/** The instances themselves, reached over SSH. */
export interface InstanceSsh {
  /** Returns the instance's host key in base64, if that has one of the fingerprints. */
  findHostKey(member: PoolMember, pool: Pool, fingerprints: string): Promise<string>;
  /**
   * Resolves if the user data has run and Nix answers. Throws `UserDataFailedError` if waiting
   * cannot help.
   */
  checkReady(member: PoolMember, pool: Pool): Promise<{ readonly warning?: string }>;
  /** Postpones the dead-man timer. Rejects if the instance does not answer. */
  heartbeat(destination: Destination): Promise<HeartbeatOutcome>;
}

/** What the code for each stage needs from the fleet. */
export interface LifecycleContext {
  readonly ssh: InstanceSsh;
  readonly events: EventEmitter<ProvisionerEvents>;
  now(): number;
  cloud(region: string): Cloud;
  pool(name: string): Pool | undefined;
  launchBackoff(pool: string): LaunchBackoff;
  /** Why a budget forbids the pool to launch or start an instance. */
  budgetProblem(pool: string): string | undefined;
  move(member: PoolMember, stage: Stage, reason?: string): void;
  /**
   * Stores the members' stages in the journal. It must come right before each change in EC2, since
   * it throws if another scheduler may have taken over.
   */
  commit(): Promise<void>;
  /** Whether EC2's rate limit allows a launch or a start now. If so, that call is counted. */
  tryTakeLaunchPermit(): boolean;
}
