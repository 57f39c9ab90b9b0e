import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, isAbsolute, join } from "node:path";
import type { LocalNix } from "../stores/index.ts";

/**
 * Where Nix's installers, NixOS, nix-darwin and distributions put it. A daemon's PATH often has
 * none of them.
 */
const SYSTEM_DIRECTORIES = [
  "/run/current-system/sw/bin",
  "/nix/var/nix/profiles/default/bin",
  "/usr/local/bin",
  "/usr/bin",
  "/opt/homebrew/bin",
];
const USER_DIRECTORIES = [".nix-profile/bin", ".local/state/nix/profile/bin"];

/**
 * Finds one of Nix's programs. It looks first beside `runningNix`, the program of a Nix process
 * that is using the store, since another version might migrate the store under that process.
 * Returns the bare name if it finds nothing.
 */
export function findNixProgram(name: string, env: LocalNix["env"], runningNix?: string): string {
  const directories = [
    runningNix && dirname(runningNix),
    env.NIX_BIN_DIR,
    ...[env.PATH, process.env.PATH].flatMap((path) => path?.split(":") ?? []),
    ...USER_DIRECTORIES.map((directory) => join(env.HOME ?? homedir(), directory)),
    ...SYSTEM_DIRECTORIES,
  ];
  const candidates = directories.flatMap((directory) =>
    directory && isAbsolute(directory) ? join(directory, name) : [],
  );
  return candidates.find((candidate) => existsSync(candidate)) ?? name;
}
