import type { GraphSettings } from "../graph/index.ts";
import type { BuilderSet, LogStorage, Scheduler } from "../scheduler/index.ts";
import type { StoreDirectories } from "../stores/index.ts";
import type { GatewayStore } from "./store.ts";

/** docs/reference.md describes these, under `[gateway]`. */
export interface GatewaySettings extends GraphSettings {
  readonly shares: Readonly<Record<string, number>>;
  /** In milliseconds. Zero for none. */
  readonly buildTimeout: number;
  readonly buildersSubstitute: boolean;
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
  /** How long an upload may go without a byte moving. */
  stallMs(): number;
  settings(): GatewaySettings;
}
