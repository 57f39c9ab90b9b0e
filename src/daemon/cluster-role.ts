import type { Cluster, ClusterRole } from "../cluster/index.ts";
import type { Config } from "../config/index.ts";
import { type PoolReport, queueWorkload } from "../provisioner/index.ts";
import type { Scheduler } from "../scheduler/index.ts";
import type { Clock, Timer } from "../time/index.ts";
import { log } from "./log.ts";
import type { Provisioning } from "./provisioning.ts";

/** What could not be read may have been on a disk or a database that was away for a moment. */
const READ_AGAIN_MS = 10_000;

/** Each property is read when it is used, since `config` changes and `cluster` is made later. */
export interface ClusterRoleDeps {
  readonly config: Config;
  readonly clock: Clock;
  readonly stopping: AbortSignal;
  readonly cluster: Cluster;
  readonly scheduler: Pick<Scheduler, "closePools">;
  readonly provisioning: Provisioning;
  pools(): PoolReport[];
  loadDrains(): Promise<void>;
  /** Shows a problem in the status, or clears the topic's problem if none is given. */
  setProblem(topic: string, problem: string | undefined): void;
}

/** Starts and halts provisioning as this scheduler gains and loses the leadership. */
export function clusterRole(deps: ClusterRoleDeps): ClusterRole {
  let provisioning = false;
  // A scheduler that cannot read the journals leaves the leadership to one that can.
  let journalUnreadable = false;
  let journalRetry: Timer | undefined;
  let drainsRetry: Timer | undefined;
  const role: ClusterRole = {
    stopping: deps.stopping,
    graceMs: () => deps.config.databaseGrace,

    // A leader without pools would terminate the others' instances as those of removed pools.
    wantsToLead: () =>
      !deps.config.database ||
      (!journalUnreadable && (provisioning || deps.config.pools.length > 0)),

    async lead(documents) {
      provisioning = true;
      journalRetry?.cancel();
      try {
        await deps.provisioning.open(documents, queueWorkload(deps.cluster));
      } catch (error) {
        journalRetry = deps.clock.after(READ_AGAIN_MS, () => {
          journalUnreadable = false;
          if (provisioning) role.lead(documents).catch(() => {});
        });
        // If the leadership was lost meanwhile, the database failed and the journal may be fine.
        if (!deps.cluster.leading) throw error;
        journalUnreadable = true;
        if (!deps.config.database) deps.scheduler.closePools((error as Error).message);
        return deps.setProblem(
          "journal",
          `this scheduler cannot provision: ${(error as Error).message}`,
        );
      }
      deps.setProblem("journal", undefined);
      if (!provisioning) return;
      deps.provisioning.run(() => deps.cluster.leading);
      if (deps.config.database) log("info", "this scheduler now provisions");
    },

    follow() {
      provisioning = false;
      deps.provisioning.stop();
      if (deps.config.database) log("info", "this scheduler no longer provisions");
    },

    report: () => (deps.config.database && !journalUnreadable ? deps.pools() : undefined),

    async loadDrains() {
      try {
        await deps.loadDrains();
        deps.setProblem("drains", undefined);
      } catch (error) {
        const { message } = error as Error;
        deps.setProblem("drains", `cannot read which machines are drained: ${message}`);
        drainsRetry?.cancel();
        drainsRetry = deps.clock.after(READ_AGAIN_MS, () => void role.loadDrains());
      }
    },

    onProblem: (reason) => deps.setProblem("database", reason && `the database is away: ${reason}`),
  };
  return role;
}
