import { execFile } from "node:child_process";
import { stripVTControlCharacters } from "node:util";

export interface NixBuildRun {
  readonly ok: boolean;
  /** Its standard error, without colours. */
  readonly said: string;
  /** Why it failed, on one line. */
  readonly error: string;
}

/** A way to run Nix: the flags that choose its store, and its environment. */
export interface NixClient {
  readonly flags: readonly string[];
  readonly env: NodeJS.ProcessEnv;
}

/** This user's Nix, as it is configured. */
export function ownClient(): NixClient {
  return { flags: [], env: process.env };
}

/**
 * Goes through nix-daemon as other users do. A trusted client passes its own `build-hook` on, which
 * would hide the one that the daemon runs for everyone else.
 */
export function daemonClient(): NixClient {
  const NIX_CONFIG = process.env.NIX_CONFIG?.replace(/^\s*build-hook\s*=.*$/gm, "");
  const env = { ...process.env, NIX_CONFIG, NIX_USER_CONF_FILES: "/dev/null" };
  return { flags: ["--store", "daemon"], env };
}

/** Builds an expression that no cache can have, and leaves no link to the result. */
export function nixBuild(
  { flags, env }: NixClient,
  expression: string,
  moreFlags: readonly string[],
  timeout: number,
): Promise<NixBuildRun> {
  const noCache = ["--option", "substitute", "false"];
  const args = [...flags, ...moreFlags, ...noCache, "--no-out-link", "-E", expression];
  return new Promise((resolve) => {
    execFile("nix-build", args, { encoding: "utf8", timeout, env }, (failure, _, stderr) => {
      const said = stripVTControlCharacters(stderr);
      const reason = failure?.killed
        ? `it had not ended after ${timeout / 1000} s. ${said}`
        : (/(?:drover(?: gateway)?|error): .*/s.exec(said)?.[0] ?? (said || failure?.message));
      resolve({ ok: !failure, said, error: reason?.replace(/\s+/g, " ").trim() ?? "" });
    });
  });
}
