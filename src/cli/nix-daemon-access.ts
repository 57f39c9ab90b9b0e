import { accessSync, constants, existsSync, statSync } from "node:fs";

/** How this user's Nix stands to the nix-daemon of this host. */
export type DaemonAccess =
  /** There is no daemon, or it has nothing to do with the user's store. */
  | { readonly kind: "none" }
  /**
   * The daemon runs the user's builds, and so their hook. `otherUser` says that it runs as someone
   * else.
   */
  | { readonly kind: "used"; readonly otherUser: boolean }
  /**
   * There is a daemon, but this user's Nix opens the store itself and runs a hook of its own.
   * Root's does by default.
   */
  | { readonly kind: "bypassed" };

/**
 * Follows Nix's rule for `store = auto`: whoever can write to the state directory does without the
 * daemon.
 */
export function daemonAccess(settings: ReadonlyMap<string, string>): DaemonAccess {
  const { NIX_STATE_DIR = "/nix/var/nix", NIX_DAEMON_SOCKET_PATH } = process.env;
  const [store = ""] = (settings.get("store") || "auto").split("?");
  const socket =
    /^unix:\/\/(.+)/.exec(store)?.[1] ??
    NIX_DAEMON_SOCKET_PATH ??
    `${NIX_STATE_DIR}/daemon-socket/socket`;
  if (!existsSync(socket)) return { kind: "none" };
  if (store === "local" || (store === "auto" && isWritable(NIX_STATE_DIR)))
    return { kind: "bypassed" };
  const owner = statSync(socket).uid;
  const used = store === "auto" || store === "daemon" || store.startsWith("unix://");
  return used ? { kind: "used", otherUser: owner !== process.geteuid?.() } : { kind: "none" };
}

function isWritable(path: string): boolean {
  try {
    accessSync(path, constants.R_OK | constants.W_OK);
    return true;
  } catch {
    return false;
  }
}
