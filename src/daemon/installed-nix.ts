import { spawnSync } from "node:child_process";
import { findNixProgram, hostSystem } from "../build-hook/index.ts";
import { type MachineList, parseBuilders } from "../machines/index.ts";
import type { LocalNix } from "../scheduler/index.ts";

const TIMEOUT_MS = 10_000;

function ask(program: string, args: string[]): string | undefined {
  const { status, stdout } = spawnSync(findNixProgram(program, process.env), args, {
    encoding: "utf8",
    timeout: TIMEOUT_MS,
  });
  return status === 0 ? stdout : undefined;
}

export interface NixVersion {
  readonly text: string;
  readonly lix: boolean;
  /** The 26 of 2.26.3. */
  readonly minor: number;
}

export function nixVersion(): NixVersion | undefined {
  const [, name = "", text, minor] =
    /\((.*)\) (\d+\.(\d+)\S*)/.exec(ask("nix-store", ["--version"]) ?? "") ?? [];
  return text ? { text, lix: name.includes("Lix"), minor: Number(minor) } : undefined;
}

/** The settings that the `nix` on the PATH would use. Empty if there is none. */
export function nixSettings(): Map<string, string> {
  const output = ask("nix", ["--extra-experimental-features", "nix-command", "show-config"]) ?? "";
  return new Map(
    [...output.matchAll(/^([\w-]+) = (.*)$/gm)].map(([, name = "", value = ""]) => [name, value]),
  );
}

export function localSystem(settings: ReadonlyMap<string, string>): string {
  return settings.get("system") ?? hostSystem();
}

/** Nix's own `builders`, or what it would default to. */
export function nixBuilders(settings: ReadonlyMap<string, string>): string {
  const { NIX_REMOTE_SYSTEMS, NIX_CONF_DIR = "/etc/nix" } = process.env;
  const files = NIX_REMOTE_SYSTEMS ? NIX_REMOTE_SYSTEMS.split(":") : [`${NIX_CONF_DIR}/machines`];
  return settings.get("builders") ?? files.map((file) => `@${file}`).join(";");
}

/**
 * Reads a `builders` value for a command. Relative includes start in the user's directory, where a
 * hook's start in `/`.
 */
export function readBuilders(spec: string, settings: ReadonlyMap<string, string>): MachineList {
  return parseBuilders(spec, { localSystem: localSystem(settings), directory: process.cwd() });
}

/** The Nix on this process's PATH, with its own configuration. */
export function ownNix(): LocalNix {
  return { daemon: findNixProgram("nix-daemon", process.env), env: process.env, settings: {} };
}
