import type { EventEmitter } from "node:events";
import type { Destination } from "../../ssh/index.ts";
import type { Cloud, ErrorClass } from "../cloud.ts";
import type { HeartbeatOutcome } from "../guest/heartbeat-command.ts";
import type { Member, Stage } from "../member.ts";
import type { Pool } from "../pool.ts";
import type { Prospects } from "../prospects.ts";

/** EC2 may take this long to show what it has done. */
export const CONSISTENCY_MS = 5 * 60_000;
/** A pool whose calls get no clear answer for this long fails its waiting builds. */
export const PATIENCE_MS = 60_000;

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
  trouble: [event: { doing: string; reason: string; pool?: string; kind?: ErrorClass }];
}

/** The instances themselves, reached over SSH. */
export interface Guests {
  /** Returns the host key, as in column 8, if it has one of the fingerprints. */
  identify(member: Member, pool: Pool, fingerprints: string): Promise<string>;
  /** Resolves if the user data has run and Nix answers. Throws `RebuildFailedError` if waiting cannot help. */
  greet(member: Member, pool: Pool): Promise<{ readonly warning?: string }>;
  /** Postpones the dead-man timer. Rejects if the instance does not answer. */
  heartbeat(destination: Destination): Promise<HeartbeatOutcome>;
}

/** What each stage of a member's life has to work with. */
export interface Context {
  readonly guests: Guests;
  readonly events: EventEmitter<ProvisionerEvents>;
  now(): number;
  cloud(region: string): Cloud;
  pool(name: string): Pool | undefined;
  prospects(pool: string): Prospects;
  move(member: Member, stage: Stage, reason?: string): void;
  /** Makes the members' stages durable. Fails if someone else may have taken over. Comes right before each change in EC2. */
  commit(): Promise<void>;
  /** Takes a turn at one of the calls that EC2 limits tightly, if one is due. */
  takeTurn(): boolean;
}
