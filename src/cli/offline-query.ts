import { loadConfig } from "../config/index.ts";
import {
  type Answer,
  type Argument,
  ask,
  Components,
  type Requests,
  requestsOf,
  rootsSchedulerHint,
} from "../daemon/index.ts";
import { NO_WORK } from "../provisioner/index.ts";
import { printable } from "../scheduler/index.ts";
import { systemClock } from "../time/index.ts";

/**
 * Asks the running scheduler. If there is none, this process works out the answer from the
 * configuration and the stored state.
 */
export async function queryOnlineOrOffline<Name extends keyof Requests>(
  name: Name,
  argument: Argument<Name>,
  config: string | undefined,
): Promise<Answer<Name>> {
  // These are about a named file, whatever the running scheduler was started with.
  const aboutFile = (name === "plan" || name === "why") && config !== undefined;
  const answer = aboutFile ? undefined : await ask(name, argument);
  if (answer !== undefined) return answer;
  const hint = aboutFile ? undefined : rootsSchedulerHint();
  if (hint && name === "drain") throw new Error(hint);
  if (hint) console.error(`drover: ${hint}`);

  const components = new Components(loadConfig(config), systemClock);
  try {
    if (name === "why") await components.loadDrains();
    if (name === "busy") await components.cluster.readPeersOnce();
    if (name === "plan") {
      await components.provisioning.open(components.backend.documents, NO_WORK);
      for (const provisioner of components.provisioning.provisioners.values())
        await provisioner.refreshOnce();
    }
    if (name === "costs") await catchUpOnCosts(components);
    return await (requestsOf(components)[name] as (argument: Argument<Name>) => Answer<Name>)(
      argument,
    );
  } finally {
    await components.backend.close();
  }
}

/** Asks EC2 about the instances that a scheduler has left running, if there are any. */
async function catchUpOnCosts({ provisioning, backend }: Components): Promise<void> {
  await provisioning.open(backend.documents, NO_WORK);
  const meters = [...(provisioning.ledger?.meters.values() ?? [])];
  if (meters.every(({ state }) => state === "off")) return;
  provisioning.events.on("failure", ({ operation, reason }) =>
    console.error(printable(`drover: trouble with ${operation}: ${reason}`)),
  );
  for (const provisioner of provisioning.provisioners.values())
    await provisioner.refreshCostsOnce();
}
