import { dependenciesFirst, nixSays, type StorePath } from "../../nix/index.ts";
import { closureOf } from "../../stores/index.ts";
import type { Trust } from "../builders/builder-access.ts";
import { MachineFault } from "../builders/fault.ts";
import type { BuildTask } from "../task/build-task.ts";
import type { UploadedAttempt } from "./attempt.ts";

const DISTRUST =
  "its Nix does not trust the SSH user. Add that user to trusted-users in the builder's nix.conf";

interface UploadPlan extends Pick<UploadedAttempt, "buildFrom"> {
  readonly paths: readonly StorePath[];
}

/**
 * A builder that does not trust us is sent the inputs that it will take. With all of them, it
 * accepts a request for a content-addressed derivation. Otherwise it gets the .drv closure, and
 * builds or substitutes what it lacks.
 */
export async function planUpload(task: BuildTask, trust: Trust): Promise<UploadPlan> {
  const { drvPath, derivation, inputs } = task.spec;
  if (trust === "full") return { paths: inputs, buildFrom: "request" };
  const { signal } = task;
  const source = task.context.inputs;
  const accepted = new Set<StorePath>();
  for (const info of dependenciesFirst(await source.infos(inputs, signal))) {
    const { path, ca, signatures, references } = info;
    const verifiable =
      trust === "any-path" || ca !== "" || (trust === "signed" && signatures.length > 0);
    const complete = references.every((other) => other === path || accepted.has(other));
    if (verifiable && complete) accepted.add(path);
  }
  const contentAddressed = derivation.outputs.every(
    ({ hashAlgorithm, hash }) => hashAlgorithm && hash !== "impure",
  );
  if (contentAddressed && accepted.size === inputs.length) {
    return { paths: inputs, buildFrom: "request" };
  }

  if ((await source.validPaths([drvPath], signal)).size === 0) {
    const reason = `${DISTRUST}. Without trust it needs the .drv, which the client has not sent`;
    throw new MachineFault("refused", reason);
  }
  for (const { path } of await closureOf(source, [drvPath], signal)) accepted.add(path);
  return { paths: [...accepted], buildFrom: "drv-file" };
}

/** What to try after a refusal, if anything. Older builders show their trust only by refusing. */
export function lowerTrust(trust: Trust, refusal: Error): Trust | undefined {
  if (trust === "full" && !nixSays("unsigned", refusal)) return "any-path";
  if (trust === "full" || trust === "any-path") return "signed";
  return trust === "signed" ? "content-addressed" : undefined;
}

export function distrustFault(): MachineFault {
  return new MachineFault("refused", `${DISTRUST}, or use ssh-ng://`);
}
