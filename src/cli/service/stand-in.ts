import { NO_WORK } from "../../provisioner/index.ts";
import { loadConfig } from "../config/load.ts";
import { type Answer, type Argument, ask, rootsSchedulerHint } from "../control.ts";
import { Parts } from "./parts.ts";
import { type Requests, requestsOf } from "./requests.ts";

/** Asks the running scheduler. If there is none, this process works out the answer from the configuration and the stored state. */
export async function askOrWorkOut<Name extends keyof Requests>(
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

  const parts = new Parts(loadConfig(config));
  try {
    if (name === "why") await parts.loadDrains();
    if (name === "busy") await parts.cluster.glance();
    if (name === "plan") {
      await parts.provisioning.open(parts.backend.documents, NO_WORK);
      for (const provisioner of parts.provisioning.provisioners.values()) await provisioner.look();
    }
    return await (requestsOf(parts)[name] as (argument: Argument<Name>) => Answer<Name>)(argument);
  } finally {
    await parts.backend.close();
  }
}
