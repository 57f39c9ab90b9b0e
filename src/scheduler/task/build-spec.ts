import type { Needs } from "../../machines/index.ts";
import type {
  BasicDerivation,
  BuildOptions,
  BuildResult,
  LogEvent,
  StorePath,
} from "../../nix/index.ts";
import type { BuilderEntry, BuilderSet } from "../builders/machine-registry.ts";
import type { ClientStore } from "../client-store.ts";
import type { Client } from "../queue/queue.ts";

/** What has to be built. */
export interface Job {
  readonly derivation: BasicDerivation;
  /** The whole closure that the build can see. All of it is valid at home. */
  readonly inputs: readonly StorePath[];
  /** The outputs that the client lacks. By default, all. */
  readonly wantedOutputs?: readonly string[];
}

/** Where a local store keeps its paths and its state. */
export interface StoreDirectories {
  readonly realDir: string;
  readonly stateDir: string;
}

/** Where a build's log and its progress go. */
export interface BuildSubscriber {
  /** The builder is held back until a returned promise settles. */
  log(bytes: Buffer): Promise<void> | void;
  tell(event: LogEvent): void;
  /** The build activity that the client has started by itself, if any. */
  readonly announced?: { readonly machine: string; setPhase(name: string): void };
}

/** One build, from whichever front door. */
export interface BuildRequest {
  readonly drvPath: StorePath;
  readonly needs: Needs;
  /** Follows the request, since Nix names a build's inputs only after the build has been accepted. */
  readonly job: Promise<Job>;
  readonly home: ClientStore;
  readonly machineSet: BuilderSet;
  /** Used when no machine of `machineSet` is left. */
  readonly lastResort?: () => BuilderSet;
  readonly client: Client;
  readonly options: BuildOptions;
  /** Whether builders should try their substituters before inputs are sent. */
  readonly substitute: boolean;
  readonly subscriber: BuildSubscriber;
  /** Called just before anything writes the outputs into the home store. */
  readonly unlockOutputs?: (derivation: BasicDerivation) => void;
  /** The home store only passes outputs on, so it is not told which derivation a floating one came from. */
  readonly inTransit?: boolean;
  /** A local store that must not serve as this build's builder. */
  readonly forbiddenStore?: StoreDirectories;
  /** The machine that the client has been told of. Its slot is kept for the build until the build joins the queue. */
  readonly promised?: BuilderEntry;
  readonly signal: AbortSignal;
}

/** `failed` is the derivation's doing, and `error` the farm's. */
export const RESULTS = ["built", "failed", "timed-out", "cancelled", "error"] as const;
export type Result = (typeof RESULTS)[number];

export interface Outcome extends BuildResult {
  readonly result: Result;
}
