import { queueWorkload } from "../../provisioner/index.ts";
import type { Member } from "../../scheduler/index.ts";
import { log } from "../log.ts";
import type { Parts } from "./parts.ts";

/** What this process does as its place among the schedulers changes. */
export function memberOf(parts: Parts): Member {
  let provisioning = false;
  /** It cannot read the journals, so it leaves the lead to one that can. */
  let unfit = false;
  return {
    graceMs: () => parts.config.databaseGrace,

    // One without pools would take the others' instances for those of removed pools.
    wantsToLead: () => !parts.config.database || (!unfit && (provisioning || parts.config.pools.length > 0)),

    async lead(documents) {
      provisioning = true;
      try {
        await parts.provisioning.open(documents, queueWorkload(parts.cluster));
      } catch (error) {
        // Then it was the database that failed, and not the journal.
        if (!parts.cluster.leading) throw error;
        unfit = true;
        if (!parts.config.database) parts.scheduler.closePools((error as Error).message);
        return parts.complain("journal", `this scheduler cannot provision: ${(error as Error).message}`);
      }
      parts.provisioning.start(() => parts.cluster.leading);
      if (parts.config.database) log("info", "this scheduler now provisions");
    },

    follow() {
      provisioning = false;
      parts.provisioning.halt();
      if (parts.config.database) log("info", "this scheduler no longer provisions");
    },

    report: () => (parts.config.database && !unfit ? parts.pools() : undefined),

    loadDrains: () =>
      parts.loadDrains().then(
        () => parts.complain("drains", undefined),
        ({ message }: Error) => parts.complain("drains", `cannot read which machines are drained: ${message}`),
      ),

    trouble: (reason) => parts.complain("database", reason && `the database is away: ${reason}`),
  };
}
