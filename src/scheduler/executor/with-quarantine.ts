import type { StorePath } from "../../nix/index.ts";
import { MachineFault } from "../builders/fault.ts";
import { storeKey } from "../builders/route.ts";
import { touches } from "../task/build-spec.ts";
import type { Attempt, BuildExecutor } from "./attempt.ts";

/** Has paths that the build must not see removed from the machine first, or else goes elsewhere. */
export function withQuarantine(next: BuildExecutor<Attempt>): BuildExecutor<Attempt> {
  return async (attempt) => {
    const { task, grant, quarantine } = attempt;
    const isUsed = (path: StorePath): boolean => touches(task.spec, path);
    for (;;) {
      const found = quarantine.find(storeKey(grant.entry.machine), isUsed);
      // The task moves to the machine in this same turn, so nothing can get in its way again.
      if (!found || found.owner === task.context.client) return next(attempt);
      await found.clear().catch(({ message }: Error) => {
        throw new MachineFault("refused", message);
      });
      task.signal.throwIfAborted();
    }
  };
}
