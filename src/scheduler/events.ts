import type { FaultCause } from "./builders/fault.ts";
import type { Health } from "./builders/health.ts";
import type { Overload } from "./load/machine-condition.ts";
import type { BuildRecord } from "./task/build-record.ts";
import type { OutputsHold, SavedOutputs } from "./task/saved-outputs.ts";

export interface SchedulerEvents {
  finished: [build: BuildRecord];
  /**
   * A successful build's outputs are safe in its sink, and its client has not been told yet. Only
   * builds that were submitted while something listened have this event.
   */
  outputs: [saved: SavedOutputs, hold: OutputsHold];
  /** An attempt ended by the machine's fault, and the build goes back into the queue. */
  retried: [event: { drvPath: string; machine: string; cause: FaultCause; reason: string }];
  /** A builder script has died as it would from lack of memory. */
  killed: [event: { drvPath: string; machine: string; retried: boolean }];
  /** The causes for which a machine is used last have changed. There may be none left. */
  overload: [event: { machine: string; overloads: readonly Overload[] }];
  /** A rebuild has a verdict. Rebuilds cause no "finished" event. */
  rebuilt: [event: { drvPath: string; verdict: "same" | "different" | "inconclusive" }];
  health: [event: { machine: string; health: Health }];
}
