import type { Cluster } from "../cluster/index.ts";
import { uriOf } from "./pool-member.ts";
import type { Workload } from "./workload.ts";

/** The queues of this scheduler and of all that share its database. */
export function queueWorkload(cluster: Cluster): Workload {
  return {
    pollMs: 0,
    settleMs: 0,
    async observe() {
      const { usage, ...work } = cluster.workload();
      return { ...work, usage: (member) => usage(uriOf(member), member.stage.name === "draining") };
    },
    publish: (supply) => cluster.publish(supply),
  };
}
