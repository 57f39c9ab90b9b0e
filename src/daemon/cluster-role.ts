import type { Member } from "../cluster/index.ts";
import { queueWorkload } from "../provisioner/index.ts";
import type { Components } from "./components.ts";
import { log } from "./log.ts";

/** What this process does as its place among the schedulers changes. */
export function memberOf(components: Components): Member {
  let provisioning = false;
  /** It cannot read the journals, so it leaves the lead to one that can. */
  let unfit = false;
  return {
    graceMs: () => components.config.databaseGrace,

    // One without pools would take the others' instances for those of removed pools.
    wantsToLead: () =>
      !components.config.database ||
      (!unfit && (provisioning || components.config.pools.length > 0)),

    async lead(documents) {
      provisioning = true;
      try {
        await components.provisioning.open(documents, queueWorkload(components.cluster));
      } catch (error) {
        // Then it was the database that failed, and not the journal.
        if (!components.cluster.leading) throw error;
        unfit = true;
        if (!components.config.database) components.scheduler.closePools((error as Error).message);
        return components.complain(
          "journal",
          `this scheduler cannot provision: ${(error as Error).message}`,
        );
      }
      components.provisioning.start(() => components.cluster.leading);
      if (components.config.database) log("info", "this scheduler now provisions");
    },

    follow() {
      provisioning = false;
      components.provisioning.halt();
      if (components.config.database) log("info", "this scheduler no longer provisions");
    },

    report: () => (components.config.database && !unfit ? components.pools() : undefined),

    loadDrains: () =>
      components.loadDrains().then(
        () => components.complain("drains", undefined),
        ({ message }: Error) =>
          components.complain("drains", `cannot read which machines are drained: ${message}`),
      ),

    trouble: (reason) =>
      components.complain("database", reason && `the database is away: ${reason}`),
  };
}
