import type { EventEmitter } from "node:events";
import type { Destination } from "../../ssh/index.ts";
import type { Cloud, ErrorClass } from "../cloud.ts";
import type { HeartbeatOutcome } from "../instance-ssh/heartbeat-command.ts";
import type { LaunchBackoff } from "../launch-backoff.ts";
import type { Pool } from "../pool.ts";
import type { PoolMember, Stage } from "../pool-member.ts";

/** EC2 may take this long to show what it has done. */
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
  /** `kind` is set for an error of EC2's. */
  failure: [event: { operation: string; reason: string; pool?: string; kind?: ErrorClass }];
}

/** The instances themselves, reached over SSH. */
export interface InstanceSsh {
  /** Returns the host key, as in column 8, if it has one of the fingerprints. */
  findHostKey(member: PoolMember, pool: Pool, fingerprints: string): Promise<string>;
  /** Resolves if the user data has run and Nix answers. Throws `RebuildFailedError` if waiting cannot help. */
  checkReady(member: PoolMember, pool: Pool): Promise<{ readonly warning?: string }>;
  /** Postpones the dead-man timer. Rejects if the instance does not answer. */
  heartbeat(destination: Destination): Promise<HeartbeatOutcome>;
}

/** What each stage of a member's life has to work with. */
export interface LifecycleContext {
  readonly ssh: InstanceSsh;
  readonly events: EventEmitter<ProvisionerEvents>;
  now(): number;
  cloud(region: string): Cloud;
  pool(name: string): Pool | undefined;
  launchBackoff(pool: string): LaunchBackoff;
  move(member: PoolMember, stage: Stage, reason?: string): void;
  /** Makes the members' stages durable. Fails if someone else may have taken over. Comes right before each change in EC2. */
  commit(): Promise<void>;
  /** Takes a turn at one of the calls that EC2 limits tightly, if one is due. */
  tryTakeLaunchPermit(): boolean;
}
