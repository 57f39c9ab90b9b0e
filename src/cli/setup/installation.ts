import { existsSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { PACKAGE_DIR } from "../../relay/index.ts";
import { HOOK } from "../hook-support.ts";

export type HostKind = "nixos" | "nix-darwin" | "macos" | "linux";

/** How the files that `drover setup` prints should name this Drover. */
export interface Installation {
  readonly hook: string;
  /** The words that run `drover`. */
  readonly command: readonly string[];
  /** What the hook needs in nix-daemon's environment, besides the setting that names it. */
  readonly variables: Readonly<Record<string, string>>;
  /** Whether these paths are in the Nix store and in no profile, so that they may be collected. */
  readonly isCollectable: boolean;
}

export function hostKind(platform: NodeJS.Platform, exists = existsSync): HostKind {
  if (platform !== "darwin") return exists("/etc/NIXOS") ? "nixos" : "linux";
  return exists("/run/current-system/darwin-version") ? "nix-darwin" : "macos";
}

/** The Nix package is named through a profile, whose path stays the same after an upgrade. */
export function installation(): Installation {
  const isNixPackage = PACKAGE_DIR.startsWith("/nix/store/");
  const profile = (process.env.PATH ?? "")
    .split(":")
    .find(
      (directory) => isNixPackage && !directory.startsWith("/nix/store/") && hasHook(directory),
    );
  if (profile) {
    const hook = join(profile, "drover-hook");
    return { hook, command: [join(profile, "drover")], variables: {}, isCollectable: false };
  }
  return {
    hook: HOOK,
    command: [process.execPath, join(PACKAGE_DIR, "bin/drover.js")],
    variables: { DROVER_NODE: process.execPath },
    isCollectable: isNixPackage,
  };
}

function hasHook(directory: string): boolean {
  const path = join(directory, "drover-hook");
  return existsSync(path) && realpathSync(path) === HOOK;
}
