import type { BuildRecord } from "./build/build.ts";
import type { FaultCause } from "./farm/fault.ts";
import type { Health } from "./farm/health.ts";

export interface SchedulerEvents {
  finished: [build: BuildRecord];
  /** An attempt ended by the machine's fault, and the build goes back into the queue. */
  retried: [event: { drvPath: string; machine: string; cause: FaultCause; reason: string }];
  health: [event: { machine: string; health: Health }];
}
