import type { Needs } from "../machines/index.ts";
import type { Demand, Supply, Usage } from "../scheduler/index.ts";
import type { Documents } from "./documents.ts";
import type { History } from "./history.ts";

/** Everything that a scheduler keeps outside its own memory. */
export interface Backend {
  readonly history: History;
  /** For reading. A provisioner writes through its link. */
  readonly documents: Documents;
  /** The URIs of the machines that an operator has taken out of use. */
  drained(): Promise<string[]>;
  setDrained(machine: string, drained: boolean): Promise<void>;
  connect(listener: LinkListener): Promise<Link>;
  close(): Promise<void>;
}

/** A scheduler's presence among the others. Its slots and its lead end with it, and any failure ends it. */
export interface Link {
  /** Writes only for as long as the link lasts, which is what shuts a deposed provisioner out. */
  readonly documents: Documents;
  /** Returns, for each trade, the numbers of the slots that it got. `serial` orders what others hear of it. */
  trade(trades: readonly Trade[], serial: number): Promise<number[][]>;
  /** Tells the others of our activity, if given, and learns of theirs. */
  sync(activity: Activity | undefined, knownSupply: number): Promise<News>;
  /** Becomes, or stops being, the one scheduler that provisions. Says whether it is. */
  lead(wanted: boolean): Promise<boolean>;
  /** Returns the supply's version. */
  publish(supply: Supply): Promise<number>;
  close(): void;
}

export interface LinkListener {
  /** Another scheduler now runs this many builds on the machine. */
  load(peer: string, serial: number, machine: string, load: number): void;
  drainsChanged(): void;
  lost(reason: Error): void;
}

/** One machine's slots, given back and asked for. */
export interface Trade {
  readonly machine: string;
  readonly free: readonly number[];
  readonly keep: readonly number[];
  /** Our builds on it, before any new ones. */
  readonly load: number;
  /** Slots for builds that are already counted in `load`, and then for new ones. */
  readonly retake: number;
  readonly take: number;
  readonly maxJobs: number;
  readonly maxBuilds?: number;
}

/** What a scheduler is doing, as the others need to know it. */
export interface Activity {
  readonly serial: number;
  readonly stopping: boolean;
  readonly loads: Readonly<Record<string, number>>;
  /** The kinds of build that it has queued. */
  readonly waiting: readonly Needs[];
  readonly demand: readonly Demand[];
  readonly usage: Readonly<Record<string, Usage>>;
  /** The version of the supply that `usage` was taken under. */
  readonly supplyVersion: number;
  /** What the provisioner has to show, if this is it. */
  readonly report?: unknown;
}

export interface News {
  readonly peers: Readonly<Record<string, Activity>>;
  /** How many builds each machine with `maxBuilds` has had. */
  readonly uses: Readonly<Record<string, number>>;
  /** Only if it is not the known one. */
  readonly supply?: { readonly version: number; readonly value: Supply } | null;
}
