import type { PoolReport } from "../provisioner/index.ts";
import type { FinishedBuild, Snapshot } from "../scheduler/index.ts";

/** The builds that one request to the gateway needs, planned as a whole. */
export interface GraphStatus {
  readonly id: number;
  readonly client: string;
  /** The first target's name. */
  readonly name: string;
  readonly state: "planning" | "building";
  readonly startedAt: number;
  /** How many clients are connected. It is 0 while the graph runs on alone. */
  readonly followers: number;
  readonly steps: {
    readonly total: number;
    readonly done: number;
    readonly running: number;
    readonly failed: number;
  };
  /** An estimate for the longest chain of steps that is left. */
  readonly longestPathSeconds: number;
  readonly longestPathSteps: number;
}

/** What `/status.json` and `drover status --json` give. Times are milliseconds since 1970. */
export interface Status extends Snapshot {
  readonly version: string;
  readonly time: number;
  readonly pools: readonly PoolReport[];
  readonly graphs: readonly GraphStatus[];
  /** Bad entries in lists of machines, and other things for the operator to mend. */
  readonly problems: readonly { readonly message: string }[];
  /** Builds that finished lately, oldest first. */
  readonly recent: readonly FinishedBuild[];
}

/** Store URIs can name keys and passwords, and so can the messages that quote them. */
export function redact(text: string): string {
  return text
    .replace(
      /\b(ssh-key=|base64-ssh-public-host-key=|secret-key=|[Ii]dentity file )[^&\s"'\\]*/g,
      "$1…",
    )
    .replace(/(:\/\/[^\s/:@]*:)[^\s/]*@/g, "$1…@");
}
