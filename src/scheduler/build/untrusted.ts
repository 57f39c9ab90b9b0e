import { dependenciesFirst, type StorePath } from "../../nix/index.ts";
import type { Trust } from "../farm/builder.ts";
import { MachineFault } from "../farm/fault.ts";
import type { BuildRequest, Job } from "../request.ts";

const DISTRUST = "its Nix does not trust the SSH user. Add that user to trusted-users in the builder's nix.conf";

/**
 * What to send to a builder that does not trust us: the .drv closure, which is content-addressed, and whichever
 * inputs it can verify. It builds or substitutes the others itself.
 */
export async function verifiablePaths(
  { drvPath, home, signal }: BuildRequest,
  job: Job,
  trust: Trust,
): Promise<StorePath[]> {
  const drv = await home.sessions.use(signal, ({ store }) => store.validPaths([drvPath]));
  if (drv.size === 0)
    throw new MachineFault("refused", `${DISTRUST}. Without trust it needs the .drv, which the client has not sent`);
  const paths = new Set((await home.closure([drvPath], signal)).map(({ path }) => path));
  for (const { path, ca, signatures, references } of dependenciesFirst(await home.infos(job.inputs, signal))) {
    const verifiable = ca !== "" || (trust === "signed" && signatures.length > 0);
    if (verifiable && references.every((reference) => reference === path || paths.has(reference))) paths.add(path);
  }
  return [...paths];
}

export function distrustFault(): MachineFault {
  return new MachineFault("refused", `${DISTRUST}, or use ssh-ng://`);
}
