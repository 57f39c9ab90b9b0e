import type { Scheduler } from "../scheduler/index.ts";
import { uriOf } from "./member.ts";
import { UNUSED, type Workload } from "./workload.ts";

/** The queue of the scheduler in this process. */
export function queueWorkload(scheduler: Scheduler): Workload {
  return {
    pollMs: 0,
    settleMs: 0,
    async observe() {
      const usage = scheduler.usage();
      return { demand: scheduler.demand(), usage: (member) => usage.get(uriOf(member)) ?? UNUSED };
    },
    async publish(supply) {
      scheduler.supply(supply);
    },
  };
}
