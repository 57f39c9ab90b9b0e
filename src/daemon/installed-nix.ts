import { execFile, spawnSync } from "node:child_process";
import { stripVTControlCharacters } from "node:util";
import { findNixProgram, hostSystem } from "../build-hook/index.ts";
import { type MachineList, parseBuilders } from "../machines/index.ts";
import { nixSays, parseShownConfig, SHOW_CONFIG } from "../nix/index.ts";
import { printable } from "../scheduler/index.ts";
import type { LocalNix } from "../stores/index.ts";

const RUN_OPTIONS = { encoding: "utf8", timeout: 10_000, killSignal: "SIGKILL" } as const;

export interface NixVersion {
  readonly text: string;
  readonly lix: boolean;
  /** The 26 of 2.26.3. */
  readonly minor: number;
}

export function nixVersion(): NixVersion | undefined {
  const { stdout } = spawnSync(
    findNixProgram("nix-store", process.env),
    ["--version"],
    RUN_OPTIONS,
  );
  const [, name = "", text, minor] = /\((.*)\) (\d+\.(\d+)\S*)/.exec(stdout ?? "") ?? [];
  return text ? { text, lix: name.includes("Lix"), minor: Number(minor) } : undefined;
}

/** What `nix` has said of its settings. An `offline` answer lacks those about the network. */
export type SettingsAnswer =
  | { readonly kind: "complete" | "offline"; readonly settings: ReadonlyMap<string, string> }
  | { readonly kind: "not-installed" }
  | { readonly kind: "failed"; readonly problem: string };

/** Asks the `nix` on the PATH for the settings that it would use. It never rejects. */
export function askNixSettings(): Promise<SettingsAnswer> {
  return new Promise<SettingsAnswer>((resolve) => {
    execFile(findNixProgram("nix", process.env), SHOW_CONFIG, RUN_OPTIONS, (error, out, said) => {
      if (error?.code === "ENOENT") return resolve({ kind: "not-installed" });
      if (error)
        return resolve(failure(error.killed ? "it did not answer" : said || error.message));
      const settings = new Map(Object.entries(parseShownConfig(`${said}\n${out}`)));
      resolve({ kind: nixSays("offline", said) ? "offline" : "complete", settings });
    });
  }).catch((error: Error) => failure(error.message));
}

function failure(reason: string): SettingsAnswer {
  const line = stripVTControlCharacters(reason).replace(/\s+/g, " ").trim();
  return { kind: "failed", problem: `"nix show-config" failed: ${printable(line)}` };
}

/** For a command. Without an answer it goes on with Nix's defaults, and says so. */
export async function nixSettings(): Promise<ReadonlyMap<string, string>> {
  const answer = await askNixSettings();
  if (answer.kind === "failed") console.error(`drover: warning: ${answer.problem}`);
  return "settings" in answer ? answer.settings : new Map();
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
