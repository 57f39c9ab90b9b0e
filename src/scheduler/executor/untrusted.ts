import { dependenciesFirst, type StorePath } from "../../nix/index.ts";
import type { Trust } from "../builders/builder-access.ts";
import { MachineFault } from "../builders/fault.ts";
import type { BuildRequest, Job } from "../task/build-spec.ts";
import { lacksSignature } from "./machine-faults.ts";

const DISTRUST =
  "its Nix does not trust the SSH user. Add that user to trusted-users in the builder's nix.conf";

/** What to send to a builder, and whether it then builds from the request or from the .drv file. */
interface Plan {
  readonly paths: readonly StorePath[];
  readonly from: "request" | "drv-file";
}

/**
 * A builder that does not trust us is sent the inputs that it will take. With all of them, it accepts a request for a
 * content-addressed derivation. Otherwise it gets the .drv closure, and builds or substitutes what it lacks.
 */
export async function untrustedPlan(
  { drvPath, home, signal }: BuildRequest,
  job: Job,
  trust: Trust,
): Promise<Plan> {
  const accepted = new Set<StorePath>();
  for (const { path, ca, signatures, references } of dependenciesFirst(
    await home.infos(job.inputs, signal),
  )) {
    const verifiable =
      trust === "any-path" || ca !== "" || (trust === "signed" && signatures.length > 0);
    if (
      verifiable &&
      references.every((reference) => reference === path || accepted.has(reference))
    )
      accepted.add(path);
  }
  const contentAddressed = job.derivation.outputs.every(
    ({ hashAlgorithm, hash }) => hashAlgorithm && hash !== "impure",
  );
  if (contentAddressed && accepted.size === job.inputs.length)
    return { paths: job.inputs, from: "request" };

  const drv = await home.sessions.use(signal, ({ store }) => store.validPaths([drvPath]));
  if (drv.size === 0)
    throw new MachineFault(
      "refused",
      `${DISTRUST}. Without trust it needs the .drv, which the client has not sent`,
    );
  for (const { path } of await home.closure([drvPath], signal)) accepted.add(path);
  return { paths: [...accepted], from: "drv-file" };
}

/** What to try after a refusal, if anything is left. Older builders show only by refusing how far they trust us. */
export function lowerTrust(trust: Trust, refusal: Error): Trust | undefined {
  if (trust === "full" && !lacksSignature(refusal)) return "any-path";
  if (trust === "full" || trust === "any-path") return "signed";
  return trust === "signed" ? "content-addressed" : undefined;
}

export function distrustFault(): MachineFault {
  return new MachineFault("refused", `${DISTRUST}, or use ssh-ng://`);
}
