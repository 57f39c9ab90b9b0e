import { readlinkSync, realpathSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { hostStore } from "../build-hook/index.ts";
import { isAskingAsClient, nixSettings } from "../daemon/index.ts";
import { parseStorePath, type StorePath, storeDirFromEnv } from "../nix/index.ts";

/** As many as Linux follows. */
const MAX_LINKS = 40;

/**
 * The store path that an argument is, lies in or links to, as `./result` does. Links are followed
 * one by one, since their targets do not exist if the store is a chroot store.
 */
export function storePathArgument(argument: string): StorePath {
  const prefix = `${storeDirFromEnv()}/`;
  let path: string | undefined = resolve(argument);
  for (let links = 0; path !== undefined && links <= MAX_LINKS; links++) {
    if (path.startsWith(prefix)) {
      return parseStorePath(prefix + path.slice(prefix.length).split("/")[0]);
    }
    // A client of the gateway means the links of its own machine, and may not look at ours.
    if (isAskingAsClient()) throw new Error(`${JSON.stringify(argument)} is not in ${prefix}`);
    path = followLink(path);
  }
  throw new Error(`${JSON.stringify(argument)} is neither in ${prefix} nor a link to a path there`);
}

/** Follows the last link among a path's components, or returns nothing if it has none. */
function followLink(path: string): string | undefined {
  for (let link = path; link !== dirname(link); link = dirname(link)) {
    try {
      return resolve(realpathSync(dirname(link)), readlinkSync(link)) + path.slice(link.length);
    } catch {
      // This component is not a link, but one of its parents may be.
    }
  }
  return undefined;
}

/** The store in which the user has such paths. A client of the gateway has none on this host. */
export async function hostStoreUri(named?: string): Promise<string | undefined> {
  if (isAskingAsClient()) return undefined;
  return hostStore(named ?? (await nixSettings()).get("store") ?? "auto").uri;
}
