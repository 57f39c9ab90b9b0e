import { nixSays } from "./messages.ts";
import type { NixConfig } from "./worker/set-options.ts";

/** The arguments with which `nix` prints its settings. */
export const SHOW_CONFIG = ["--extra-experimental-features", "nix-command", "show-config"];

/** On a host without a network, `nix` prints values of its own for these. `nix-daemon` does not. */
const REPLACED_WHEN_OFFLINE = ["substitute", "connect-timeout", "download-attempts", "tarball-ttl"];

/**
 * Reads what that command has printed, with its standard error. A setting whose real value it does
 * not show is left out.
 */
export function parseShownConfig(output: string): NixConfig {
  const unknown = nixSays("offline", output) ? REPLACED_WHEN_OFFLINE : [];
  const lines = [...output.matchAll(/^([\w-]+) = (.*)$/gm)];
  return Object.fromEntries(
    lines.flatMap(([, name = "", value = ""]) => (unknown.includes(name) ? [] : [[name, value]])),
  );
}
