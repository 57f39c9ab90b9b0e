import { type Config, readCacheKey } from "../config/index.ts";
import { type ObjectStore, openObjectStore } from "../publish/index.ts";

const CACHE_INFO = "nix-cache-info";
/** Someone is waiting for the answer, and the object is a few bytes. */
const STALL_MS = 10_000;

export interface CacheCheck {
  readonly name: string;
  readonly url: string;
  readonly ok: boolean;
  readonly problems: readonly { readonly message: string }[];
}

/** Reads each cache's key and tries a write, as the scheduler would. */
export function checkCaches({ caches }: Config, storeDir: string): Promise<CacheCheck[]> {
  const checks = Object.entries(caches).map(async ([name, cache]) => {
    const problems: { message: string }[] = [];
    try {
      readCacheKey(name, cache);
    } catch (error) {
      problems.push({ message: (error as Error).message });
    }
    const store = await openObjectStore(cache.url, {
      tokenFile: cache.tokenFile,
      stallMs: STALL_MS,
    });
    try {
      await tryWrite(store, storeDir);
    } catch (error) {
      problems.push({ message: `caches.${name}: ${(error as Error).message}` });
    } finally {
      store.close();
    }
    return { name, url: cache.url, ok: problems.length === 0, problems };
  });
  return Promise.all(checks);
}

/**
 * Writes the one object that every cache needs, since Drover could not delete any other. If it is
 * there, the same bytes are sent, so that a server which overwrites loses nothing.
 */
async function tryWrite(store: ObjectStore, storeDir: string): Promise<void> {
  const { signal } = new AbortController();
  const found = await store.get(CACHE_INFO, signal);
  const theirs = /^StoreDir: *(\S+)/m.exec(found?.toString() ?? "")?.[1] ?? storeDir;
  if (theirs !== storeDir) {
    throw new Error(`the cache is for the store ${JSON.stringify(theirs)}, not ${storeDir}`);
  }
  const info = found ?? Buffer.from(`StoreDir: ${storeDir}\nWantMassQuery: 1\n`);
  await store.put(CACHE_INFO, info, "text/x-nix-cache-info", signal);
  if (!(await store.has(CACHE_INFO, signal))) {
    throw new Error(`${CACHE_INFO} was written, but cannot be read. Uploads need to read too`);
  }
}
