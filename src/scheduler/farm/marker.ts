import { randomBytes } from "node:crypto";
import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { nix32, parseStorePath, type StorePath } from "../../nix/index.ts";

// Each session pins a made-up path. Wherever that path turns up is where the session really leads.

const NAME = `drover-marker-${randomBytes(8).toString("hex")}`;

export function newMarker(storeDir: string): StorePath {
  return parseStorePath(`${storeDir}/${nix32(randomBytes(20))}-${NAME}`);
}

export function isOwnMarker(path: StorePath): boolean {
  return path.endsWith(NAME);
}

/** Whether some process has pinned the path in the local store that has this state directory. */
export async function isPinnedIn(stateDir: string, path: StorePath): Promise<boolean> {
  const directory = join(stateDir, "temproots");
  for (const name of await readdir(directory).catch(() => [])) {
    if ((await readFile(join(directory, name)).catch(() => undefined))?.includes(path)) return true;
  }
  return false;
}
