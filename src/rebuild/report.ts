export type Verdict = "same" | "different" | "inconclusive";

export interface FileDifference {
  /** Within the output. The output itself is `/`. */
  readonly path: string;
  readonly change: "contents" | "executable" | "target" | "type" | "only-first" | "only-second";
}

/** One output in both results. Hashes are those of the NARs, as `sha256:` and Nix's base 32. */
export interface OutputComparison {
  readonly name: string;
  readonly path: string;
  readonly firstHash: string;
  /** Null if there is no second result. */
  readonly secondHash: string | null;
  readonly referencesOnlyInFirst: readonly string[];
  readonly referencesOnlyInSecond: readonly string[];
  /** The first few of the `differingFiles`. */
  readonly files: readonly FileDifference[];
  readonly differingFiles: number;
  /** The two NAR files, if the output differs and they could be kept. */
  readonly kept: { readonly first: string; readonly second: string } | null;
}

/** What `drover reproduce --json` prints, and what the history of verdicts stores. */
export interface RebuildReport {
  readonly verdict: Verdict;
  /** Why it is inconclusive. */
  readonly reason: string | null;
  readonly drvPath: string;
  /** Null if the history has no build of the derivation. */
  readonly firstMachine: string | null;
  readonly secondMachine: string | null;
  readonly outputs: readonly OutputComparison[];
  /** What went wrong without changing the verdict. */
  readonly warnings: readonly string[];
  readonly sampled: boolean;
  /** In milliseconds since 1970. */
  readonly finishedAt: number;
}

/** Ends a rebuild without a comparison. The message is the report's reason. */
export class Inconclusive extends Error {}

/** Rules out one machine, where another might still do. The message says why. */
export class UnsuitableMachine extends Error {}
