import type { Clock } from "../time/index.ts";
import type { LoadSettings } from "./load/machine-condition.ts";

export interface Settings {
  readonly clock: Clock;
  /**
   * How many machines a build may be started on. Machines that cannot be reached at all do not
   * count.
   */
  readonly maxAttempts: number;
  readonly connectTimeoutMs: number;
  /** A host that answers no SSH keep-alive for this long is dead. */
  readonly deadAfterMs: number;
  /** A transfer or a query may go this long without a byte moving. */
  readonly stallMs: number;
  /**
   * How long builds with nowhere else to go wait for a machine that was working until it went down.
   */
  readonly reconnectGraceMs: number;
  /** Whether builds run so that they outlive their link, on machines that can do that. */
  readonly detach?: boolean;
  /** Whether paths cross slow links compressed, and as deltas. */
  readonly compress?: boolean;
  /** Without it, no machine is sampled. */
  readonly load?: LoadSettings;
}
