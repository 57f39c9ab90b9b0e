import type { Documents } from "./documents.ts";
import type { History } from "./history.ts";

/** Everything that a scheduler keeps outside its own memory. */
export interface Backend {
  readonly history: History;
  /** Only for reading. The provisioner writes through `ClusterSession.documents`. */
  readonly documents: Documents;
  /** The URIs of the machines that an operator has taken out of use. */
  drained(): Promise<string[]>;
  setDrained(machine: string, drained: boolean): Promise<void>;
  connect(listener: SessionListener): Promise<ClusterSession>;
  close(): Promise<void>;
}

/**
 * One scheduler's session with the state that schedulers share. Any failure ends the session, and
 * the scheduler then loses its slots and its leadership.
 */
export interface ClusterSession {
  /** Writes fail once the session has ended, so a replaced leader cannot change the journal. */
  readonly documents: Documents;
  /**
   * Returns, for each update, the numbers of the slots that it was granted. `serial` lets other
   * schedulers tell which of two reports of our load is newer.
   */
  updateLeases(updates: readonly LeaseUpdate[], serial: number): Promise<number[][]>;
  /** Stores our activity, if it is given, and reads that of the other schedulers. */
  sync(activity: StoredActivity | undefined, knownSupply: number): Promise<SyncResult>;
  /** Tries to become the leader, which provisions, or resigns. Returns whether we now lead. */
  lead(wanted: boolean): Promise<boolean>;
  /** Stores the supply for the other schedulers, and returns its version. */
  publish(supply: StoredSupply): Promise<number>;
  close(): void;
}

export interface SessionListener {
  /** Another scheduler now runs `load` builds on the machine. */
  load(peer: string, serial: number, machine: string, load: number): void;
  drainsChanged(): void;
  lost(reason: Error): void;
}

/** Frees and requests slots of one machine. The SQL function `trade` reads these keys. */
export interface LeaseUpdate {
  readonly machine: string;
  /** The numbers of the slots to release, and of those that we go on holding. */
  readonly free: readonly number[];
  readonly keep: readonly number[];
  /** How many builds we run on the machine, not counting `take`. */
  readonly load: number;
  /** How many slots we need for running builds that lost theirs. These are granted first. */
  readonly retake: number;
  /** How many slots we want for new builds. */
  readonly take: number;
  readonly maxJobs: number;
  readonly maxBuilds?: number;
}

/** What a back end reads of a scheduler's activity. It stores any other keys unchanged. */
export interface StoredActivity {
  readonly stopping: boolean;
  readonly supplyVersion: number;
}

/** What a back end reads of the provisioner's supply. It stores any other keys unchanged. */
export interface StoredSupply {
  readonly machines: readonly { readonly machine: { readonly uri: string } }[];
}

export interface SyncResult {
  readonly peers: Readonly<Record<string, StoredActivity>>;
  /** How many builds each machine with `maxBuilds` has had. */
  readonly uses: Readonly<Record<string, number>>;
  /** Set only if its version differs from `knownSupply`. */
  readonly supply?: { readonly version: number; readonly value: StoredSupply } | null;
}
