import type { FaultCause } from "./builders/fault.ts";
import type { Health } from "./builders/health.ts";
import type { BuildRecord } from "./task/build-record.ts";

export interface SchedulerEvents {
  finished: [build: BuildRecord];
  /** An attempt ended by the machine's fault, and the build goes back into the queue. */
  retried: [event: { drvPath: string; machine: string; cause: FaultCause; reason: string }];
  health: [event: { machine: string; health: Health }];
}
