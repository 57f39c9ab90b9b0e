import type { StorePath } from "../nix/index.ts";

/** Paths in one builder's store that only their owner's builds may see. */
export interface QuarantinedPaths {
  /** As from `storeKey`. */
  readonly store: string;
  readonly paths: readonly StorePath[];
  readonly owner: object;
  /** Resolves once they may be gone from that store. Rejects if they cannot be removed. */
  clear(): Promise<unknown>;
}

/** Owns the list of paths that builds must not meet on a builder, such as a rebuild's copies. */
export class Quarantine extends Set<QuarantinedPaths> {
  /** The first entry for that store that has one of the paths. */
  find(store: string, hasPath: (path: StorePath) => boolean): QuarantinedPaths | undefined {
    for (const entry of this) if (entry.store === store && entry.paths.some(hasPath)) return entry;
    return undefined;
  }
}
