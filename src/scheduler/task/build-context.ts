import type { BuildStatus, PathData, PathInfo, Realisation, StorePath } from "../../nix/index.ts";
import type { BuilderEntry, BuilderSet } from "../builders/machine-registry.ts";
import type { SessionScope } from "../builders/session-scope.ts";
import type { Client } from "../queue/client.ts";
import type { BuildSpec } from "./build-spec.ts";
import type { OutputsHold, SavedOutputs } from "./saved-outputs.ts";

/** Where a build's inputs come from. Its owner keeps them valid while the build is in flight. */
export interface PathSource {
  /** Fails if it lacks one of the paths. The order of the answers is not that of the paths. */
  infos(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]>;
  validPaths(paths: readonly StorePath[], signal: AbortSignal): Promise<Set<StorePath>>;
  /** Streams the paths in the given order. */
  export(infos: readonly PathInfo[], signal: AbortSignal): AsyncIterable<PathData>;
}

/** A finished build's outputs, while they are pinned on its builder. */
export interface BuiltOutputs {
  readonly spec: BuildSpec;
  /** The URI of the builder. */
  readonly machine: string;
  readonly entry: BuilderEntry;
  /** "Built" only if it really ran. */
  readonly status: BuildStatus;
  /** By name. The paths have been checked against the derivation. */
  readonly outputs: ReadonlyMap<string, Realisation>;
  readonly infos: readonly PathInfo[];
  /** Streams some of them from the builder. It may be called once. */
  fetch(infos: readonly PathInfo[]): AsyncIterable<PathData>;
}

/** Where a build's outputs go. */
export interface OutputSink {
  /** Resolves once the outputs are safe. A `MachineFault` has the build tried elsewhere. */
  receive(built: BuiltOutputs, signal: AbortSignal): Promise<void>;
  /** The store of this host that it fills. A sink without one causes no "outputs" event. */
  readonly store?: SavedOutputs["store"] & Pick<OutputsHold, "sessions">;
  /** If set, the build still has its slot when `receive` is called, so the sink can reserve it. */
  readonly startsDependents?: boolean;
  /** Present if a Nix process holds the outputs' locks in a store of this host meanwhile. */
  readonly locks?: { readonly stateDir: string; release(spec: BuildSpec): void };
}

/** Where a local store keeps its paths and its state. */
export interface StoreDirectories {
  readonly realDir: string;
  readonly stateDir: string;
}

/** The live objects that a spec needs in order to run. One client's builds share them. */
export interface BuildContext {
  readonly client: Client;
  readonly machineSet: BuilderSet;
  /** Used when no machine of `machineSet` is left. */
  readonly fallback?: () => BuilderSet;
  readonly inputs: PathSource;
  readonly outputs: OutputSink;
  readonly scope: SessionScope;
  /** A local store that must not serve as a builder. */
  readonly forbiddenStore?: StoreDirectories;
  /**
   * Set for a build that is repeated to compare the results. Its builder is told not to substitute,
   * and it teaches no duration and causes no "finished" event.
   */
  readonly isRebuild?: boolean;
}
