import type { Needs } from "../../machines/index.ts";
import type { BuildStatus, PathData, PathInfo, Realisation } from "../../nix/index.ts";
import type { LocalStore, PathSource, SessionScope, StoreDirectories } from "../../stores/index.ts";
import type { BuilderEntry, BuilderSet } from "../builders/machine-registry.ts";
import type { Client } from "../queue/client.ts";
import type { BuildKind } from "../queue/queue.ts";
import type { BuildSpec } from "./build-spec.ts";

/** A finished build's outputs. They are held on its builder until the sink has returned. */
export interface HeldOutputs {
  readonly spec: BuildSpec;
  readonly entry: BuilderEntry;
  /** "Built" only if it really ran. */
  readonly status: BuildStatus;
  /** By name. The paths have been checked against the derivation. */
  readonly outputs: ReadonlyMap<string, Realisation>;
  readonly infos: readonly PathInfo[];
  readonly nixVersion: string | undefined;
  /** Streams some of them from the builder. It may be called once. */
  export(infos: readonly PathInfo[]): AsyncIterable<PathData>;
}

/** Where a build's outputs go. */
export interface OutputSink {
  /** Resolves once the outputs are safe. A `MachineFault` has the build tried elsewhere. */
  receive(built: HeldOutputs, signal: AbortSignal): Promise<void>;
  /** The store of this host that it fills. A sink without one causes no "outputs" event. */
  readonly store?: LocalStore;
  /** Present if a Nix process holds the outputs' locks in a store of this host meanwhile. */
  readonly locks?: { readonly stateDir: string; release(spec: BuildSpec): void };
}

/** The live objects that a spec needs in order to run. One client's builds share them. */
export interface BuildContext {
  readonly client: Client;
  readonly machineSet: BuilderSet;
  /** The URI of the only machine of `machineSet` that may be used. */
  readonly only?: string;
  /**
   * Such a build takes only a slot that nobody else wants, and launches no machine. It is cancelled
   * with a `SlotWantedError` when another build waits for its machine.
   */
  readonly background?: boolean;
  /** Used when no machine of `machineSet` is left. */
  readonly fallback?: () => BuilderSet;
  readonly inputs: PathSource;
  readonly outputs: OutputSink;
  readonly scope: SessionScope;
  /** A local store that must not serve as a builder. */
  readonly forbiddenStore?: StoreDirectories;
}

/** What decides which machines such a build can use. */
export function kindOf(
  { machineSet, only, background }: Pick<BuildContext, "machineSet" | "only" | "background">,
  needs: Needs,
  avoid: readonly string[] = [],
): BuildKind<BuilderEntry> {
  return { machineSet, only, background, needs, avoid };
}
