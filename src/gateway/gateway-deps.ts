import type { Graph, GraphSettings } from "../graph/index.ts";
import type { BuildOptions, StorePath } from "../nix/index.ts";
import type { RebuildReport } from "../rebuild/index.ts";
import type { BuilderSet, BuildSubscriber, LogStorage, Scheduler } from "../scheduler/index.ts";
import type { LocalStore, StoreDirectories } from "../stores/index.ts";
import type { GatewayStore } from "./store.ts";

/** These come from `[gateway]`, and from the settings of this host's Nix. */
export interface GatewaySettings extends GraphSettings {
  readonly shares: Readonly<Record<string, number>>;
  /** The operator's, from `buildTimeout` and from this host's Nix. */
  readonly limits: BuildOptions;
  /** Nix's `log-lines`. */
  readonly logLines: number;
  readonly buildersSubstitute: boolean;
  /** What a client runs to read a log, but for the build's name. It is absent if none are kept. */
  readonly logCommand?: string | undefined;
}

export interface GivenOutputs {
  readonly paths: readonly StorePath[];
  readonly realisations: readonly { readonly id: string; readonly path: StorePath }[];
  readonly client: string;
}

export interface GatewayDeps {
  readonly scheduler: Scheduler;
  readonly store: GatewayStore;
  readonly logs: LogStorage;
  /** This host's own store. */
  hostStore(): StoreDirectories;
  machineSet(): BuilderSet;
  /** Whether this host's Nix has `builders-use-substitutes` on. */
  substitute(): boolean;
  /** Whether outputs go to a cache that builders can read. */
  hasPublicCache?(): boolean;
  /** Resolves once they are queued for the caches. It never rejects. */
  publish?(given: GivenOutputs, store: LocalStore): Promise<void>;
  /** Why uploads of this client are failing, if any are. */
  uploadProblems(client: string): string[];
  onGraphEnded(graph: Graph): void;
  /** The settings of this host's Nix. */
  nixSettings(): ReadonlyMap<string, string>;
  /** How long an upload may go without a byte moving. */
  stallMs(): number;
  settings(): GatewaySettings;
  /** Builds a derivation of the gateway's store again, and compares the results. */
  reproduce(
    drvPath: StorePath,
    signal: AbortSignal,
    subscriber: BuildSubscriber,
  ): Promise<RebuildReport>;
}
