import type { GraphSettings } from "../graph/index.ts";
import type { BuilderSet, Scheduler, StoreDirectories } from "../scheduler/index.ts";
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
  /** This host's own store. */
  hostStore(): StoreDirectories;
  machineSet(): BuilderSet;
  /** Whether this host's Nix has `builders-use-substitutes` on. */
  substitute(): boolean;
  /** Whether outputs go to a cache that builders can read. */
  hasPublicCache?(): boolean;
  settings(): GatewaySettings;
}
