import type { BuildOptions, StorePath } from "../nix/index.ts";
import type { BuilderSet, LocalNix, Scheduler, StoreDirectories } from "../scheduler/index.ts";

/** A store of this host. */
export interface LocalStore {
  readonly uri: string;
  readonly nix: LocalNix;
  readonly isLocal?: boolean;
}

/** What rebuilds need of the process that they run in. */
export interface RebuildDeps {
  readonly scheduler: Scheduler;
  /** Where verdicts, differing results and the list of second copies are kept. */
  readonly directory: string;
  /** How builders are reached. */
  readonly nix: LocalNix;
  settings(): { readonly share: number; readonly keepSize: number };
  /** For a derivation that is named by a command, and so brings none. */
  limits(): BuildOptions;
  machineSet(): BuilderSet;
  /** The stores in which a named derivation is looked for, in order. */
  stores(): LocalStore[];
  hostStore(): StoreDirectories;
  /** The machine of the derivation's latest successful build. */
  builtOn(drvPath: StorePath): Promise<string | undefined>;
  /** Whether other schedulers use the same machines. */
  hasPeers(): boolean;
  random(): number;
  setProblem(topic: string, problem: string | undefined): void;
}
