import type { GraphStatus } from "../graph/index.ts";
import { withoutLogTail } from "../nix/index.ts";
import type { PoolReport } from "../provisioner/index.ts";
import type { CacheReport } from "../publish/index.ts";
import type { RebuildReport } from "../rebuild/index.ts";
import type { FinishedBuild, Snapshot } from "../scheduler/index.ts";

/** What `/status.json` and `drover status --json` give. Times are milliseconds since 1970. */
export interface Status extends Snapshot {
  readonly version: string;
  readonly time: number;
  readonly pools: readonly PoolReport[];
  readonly graphs: readonly GraphStatus[];
  /** The latest verdicts of rebuilds, the latest first. */
  readonly rebuilds: readonly RebuildReport[];
  /** Without the single uploads, which `drover uploads` lists. */
  readonly caches?: readonly CacheReport[];
  /** Bad entries in lists of machines, and other things for the operator to mend. */
  readonly problems: readonly { readonly message: string }[];
  /** Builds that finished lately, oldest first. */
  readonly recent: readonly FinishedBuild[];
}

/**
 * Store URIs can name keys and passwords, and so can the messages that quote them. A message can
 * also quote a build's log.
 */
export function redact(text: string): string {
  if (!/[=@ ]/.test(text)) return text;
  return withoutLogTail(text)
    .replace(
      /\b(ssh-key=|base64-ssh-public-host-key=|secret-key=|[Ii]dentity file )[^&\s"'\\]*/g,
      "$1…",
    )
    .replace(/(:\/\/[^\s/:@]*:)[^\s/]*@/g, "$1…@");
}
