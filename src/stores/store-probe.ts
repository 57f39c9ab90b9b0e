import { randomBytes } from "node:crypto";
import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { nix32, parseStorePath, type StorePath } from "../nix/index.ts";

// Each session pins a made-up path. Wherever that path turns up is where the session really leads.

const NAME = `drover-probe-${randomBytes(8).toString("hex")}`;

export function newProbePath(storeDir: string): StorePath {
  return parseStorePath(`${storeDir}/${nix32(randomBytes(20))}-${NAME}`);
}

export function isOwnProbePath(path: StorePath): boolean {
  return path.endsWith(NAME);
}

/**
 * What a store's files of temporary roots say about a path. `unreadable` means that one of them
 * might name it.
 */
export type PinSearch = { readonly file: string } | "absent" | "unreadable";

/**
 * Looks for the process that has pinned the path, in the local store that has this state directory.
 */
export async function findPin(stateDir: string, path: StorePath): Promise<PinSearch> {
  const directory = join(stateDir, "temproots");
  let complete = true;
  const note = ({ code }: NodeJS.ErrnoException): undefined => {
    if (code !== "ENOENT") complete = false;
  };
  for (const name of (await readdir(directory).catch(note)) ?? []) {
    const file = join(directory, name);
    if ((await readFile(file).catch(note))?.includes(path)) return { file };
  }
  return complete ? "absent" : "unreadable";
}

/** Whether some process is known to have pinned the path there. */
export async function isPinnedIn(stateDir: string, path: StorePath): Promise<boolean> {
  return typeof (await findPin(stateDir, path)) === "object";
}
