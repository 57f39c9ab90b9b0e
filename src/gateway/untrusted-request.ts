import { checkBuildable } from "../graph/index.ts";
import { derivationFile } from "../nix/index.ts";
import type { DerivationRequest } from "./shared-builds.ts";
import type { Uploads } from "./uploads.ts";

/**
 * A BuildDerivation request is the client's word for its .drv path and its output paths. As a stock
 * daemon does, this takes one from an untrusted client only if its outputs are content-addressed,
 * and gives it the path that its text leads to.
 */
export async function checkUntrustedRequest(
  uploads: Uploads,
  request: DerivationRequest,
): Promise<DerivationRequest> {
  const { drvPath, derivation } = request;
  if (
    derivation.outputs.some(({ path, hashAlgorithm, hash }) => !hashAlgorithm || !path !== !hash)
  ) {
    throw new Error(
      "you are not privileged to build input-addressed derivations one at a time. " +
        "Send the whole graph, with --store ssh-ng:// and --eval-store auto",
    );
  }
  checkBuildable(drvPath, derivation);
  const { path } = await uploads.add(derivationFile(drvPath, derivation));
  return { ...request, drvPath: path, untrusted: true };
}
