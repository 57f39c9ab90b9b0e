import { join } from "node:path";
import type { NixVersion } from "../daemon/index.ts";
import { PACKAGE_DIR } from "../relay/index.ts";

export const HOOK = join(PACKAGE_DIR, "bin/drover-hook");

/** These releases overwrite a `build-hook` that comes from the system's nix.conf. */
export function ignoresSystemFile({ lix, minor }: NixVersion): boolean {
  return !lix && minor >= 25 && minor <= 33;
}

/** Says why this Nix cannot run the hook however it is set up, or nothing if it can. */
export function whyNoHook(version: NixVersion | undefined): string | undefined {
  if (version?.lix && version.minor >= 94)
    return (
      `Lix ${version.text} cannot run a build hook of this kind. Name Drover's gateway as its ` +
      "builder instead"
    );
  if (/\s/.test(HOOK))
    return `Nix splits build-hook at spaces. Install Drover elsewhere than ${PACKAGE_DIR}`;
  return undefined;
}
