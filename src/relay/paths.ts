import { readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const PACKAGE_DIR = fileURLToPath(new URL("../..", import.meta.url));
export const VERSION: string = JSON.parse(
  readFileSync(join(PACKAGE_DIR, "package.json"), "utf8"),
).version;

/** macOS has no /run, and its root directory cannot be written. */
const RUN_DIR = process.platform === "darwin" ? "/var/run" : "/run";
export const SYSTEM_SOCKET = `${RUN_DIR}/drover/drover.sock`;

const { env } = process;
const isRoot = (): boolean => process.geteuid?.() === 0;

/**
 * relay.c repeats this rule. There is no fallback to /tmp, where another user could get there
 * first.
 */
export function socketPath(): string {
  if (env.DROVER_SOCKET) return env.DROVER_SOCKET;
  return isRoot()
    ? SYSTEM_SOCKET
    : join(env.XDG_RUNTIME_DIR || join(homedir(), ".local/state"), "drover/drover.sock");
}

/** A socket of its own, because those who may open it get builds and nothing else. */
export function gatewaySocketPath(socket: string): string {
  return `${socket}.gateway`;
}

export function stateDir(): string {
  if (env.DROVER_STATE_DIR) return env.DROVER_STATE_DIR;
  return join(
    isRoot() ? "/var/lib" : env.XDG_STATE_HOME || join(homedir(), ".local/state"),
    "drover",
  );
}

export function defaultConfigPath(): string {
  if (env.DROVER_CONFIG) return env.DROVER_CONFIG;
  return join(
    isRoot() ? "/etc" : env.XDG_CONFIG_HOME || join(homedir(), ".config"),
    "drover/config.toml",
  );
}
