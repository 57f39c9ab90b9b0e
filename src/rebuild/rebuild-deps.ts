import type { BuildOptions, StorePath } from "../nix/index.ts";
import type { BuilderSet, Scheduler } from "../scheduler/index.ts";
import type { LocalNix, LocalStoreAddress, Quarantine, StoreDirectories } from "../stores/index.ts";

/** What rebuilds need of the process that they run in. */
export interface RebuildDeps {
  readonly scheduler: Scheduler;
  readonly quarantine: Quarantine;
  /** Cancels all rebuilds. They still delete their copies. */
  readonly stopping: AbortSignal;
  /** Where verdicts, differing results and the list of second copies are kept. */
  readonly directory: string;
  /** How builders are reached. */
  readonly nix: LocalNix;
  settings(): { readonly share: number; readonly keepSize: number };
  /** For a derivation that is named by a command, and so brings none. */
  limits(): BuildOptions;
  machineSet(): BuilderSet;
  /** The stores in which a named derivation is looked for, in order. */
  stores(): LocalStoreAddress[];
  hostStore(): StoreDirectories;
  /** The machine of the derivation's latest successful build. */
  builtOn(drvPath: StorePath): Promise<string | undefined>;
  /** Whether other schedulers use the same machines. */
  hasPeers(): boolean;
  random(): number;
  setProblem(topic: string, problem: string | undefined): void;
}
