import { createHash } from "node:crypto";
import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { cacheParameters, parseCacheUrl } from "./cache-url.ts";
import type { ObjectStore } from "./object-store.ts";

export const CACHE_INFO = "nix-cache-info";
export const CACHE_INFO_TYPE = "text/x-nix-cache-info";

export interface CacheInfo {
  readonly bytes: Buffer;
  readonly storeDir: string | undefined;
}

export interface CacheSetUp {
  readonly url: string;
  readonly storeDir: string;
  readonly stateDir: string;
}

/** Throws if the server answers with something else, as a login page does. */
export async function readCacheInfo(
  store: ObjectStore,
  signal: AbortSignal,
): Promise<CacheInfo | undefined> {
  const bytes = await store.get(CACHE_INFO, signal);
  const text = bytes?.toString() ?? "";
  if (!/^(\w+:|$)/.test(text.trim()))
    throw new Error(`the answer for ${CACHE_INFO} is not that file. Does the server want a login?`);
  return bytes && { bytes, storeDir: /^StoreDir: *(\S+)/m.exec(text)?.[1] };
}

/**
 * Returns the cache's nix-cache-info, and writes it if the cache is new, since a reader that finds
 * none gives up. A directory that had one before is not new: its disk is not mounted.
 */
export async function ensureCacheInfo(
  store: ObjectStore,
  { url, storeDir, stateDir }: CacheSetUp,
  signal: AbortSignal,
): Promise<CacheInfo> {
  const location = parseCacheUrl(url);
  const directory = location.kind === "file" ? location.directory : undefined;
  const record =
    directory &&
    join(stateDir, "cache-directories-1", createHash("sha256").update(directory).digest("hex"));
  let info = await readCacheInfo(store, signal);
  if (!info && record && existsSync(record))
    throw new Error(
      `${directory} has lost its ${CACHE_INFO}. Is its disk mounted? To start ` +
        `an empty cache there, delete ${record}`,
    );
  if (!info) {
    const text =
      `StoreDir: ${storeDir}\nWantMassQuery: 1\nPriority: ` + `${cacheParameters(url).priority}\n`;
    info = { bytes: Buffer.from(text), storeDir };
    await store.put(CACHE_INFO, info.bytes, CACHE_INFO_TYPE, signal);
  }
  if (record && !existsSync(record)) remember(record, `${directory}\n`);
  return info;
}

/** Uploads go on while the state directory's disk is full. */
function remember(file: string, text: string): void {
  try {
    mkdirSync(dirname(file), { recursive: true, mode: 0o700 });
    writeFileSync(file, text);
  } catch {}
}
