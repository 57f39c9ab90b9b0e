import { randomBytes } from "node:crypto";
import { type Config, readCacheKeys } from "../config/index.ts";
import { nix32, storeDirFromEnv } from "../nix/index.ts";
import {
  CACHE_INFO,
  CACHE_INFO_TYPE,
  CacheRefusal,
  cacheParameters,
  ensureCacheInfo,
  type ObjectStore,
  openObjectStore,
  readCacheInfo,
} from "../publish/index.ts";
import { stateDir } from "../relay/index.ts";
import { withoutPasswords } from "../scheduler/index.ts";

/** Someone is waiting for the answer, and the object is a few bytes. */
const STALL_MS = 10_000;
const NEVER = new AbortController().signal;

export interface CacheCheck {
  readonly name: string;
  readonly url: string;
  readonly ok: boolean;
  readonly problems: readonly { readonly message: string }[];
}

export function cacheWarnings({ caches }: Config): string[] {
  return Object.entries(caches).flatMap(([name, { url }]) =>
    cacheParameters(url).warnings.map((warning) => `caches.${name}: ${warning}`),
  );
}

/**
 * Reads each cache's keys and tries a write, as the scheduler would, and reads as a client would.
 */
export function checkCaches(
  { caches }: Config,
  nixSettings: ReadonlyMap<string, string>,
): Promise<CacheCheck[]> {
  const checks = Object.entries(caches).map(async ([name, cache]) => {
    const { url, tokenFile, readUrl, upstream } = cache;
    const problems: { message: string }[] = [];
    const attempt = async (
      key: string,
      at: string,
      work: (store: ObjectStore) => Promise<void>,
    ): Promise<void> => {
      const store = await openObjectStore(at, {
        tokenFile: key ? undefined : tokenFile,
        nixSettings,
        stallMs: STALL_MS,
      });
      await work(store).catch(({ message }: Error) =>
        problems.push({
          message: withoutPasswords(`caches.${name}${key && `.${key}: ${at}`}: ${message}`),
        }),
      );
      store.close();
    };
    try {
      readCacheKeys(name, cache);
    } catch (error) {
      problems.push({ message: (error as Error).message });
    }
    await attempt("", url, (store) => tryWrite(store, url));
    if (readUrl) await attempt("readUrl", readUrl, tryRead);
    for (const each of upstream) await attempt("upstream", each, tryRead);
    return { name, url: withoutPasswords(url), ok: problems.length === 0, problems };
  });
  return Promise.all(checks);
}

/** It sends nix-cache-info as it is, so that a server which overwrites loses nothing. */
async function tryWrite(store: ObjectStore, url: string): Promise<void> {
  const { bytes } = await ensureCacheInfo(
    store,
    { url, storeDir: storeDirFromEnv(), stateDir: stateDir() },
    NEVER,
  );
  await tryRead(store, `${CACHE_INFO} was written, but cannot be read. Uploads need to read too`);
  await store.put(CACHE_INFO, bytes, CACHE_INFO_TYPE, NEVER).catch(async (error: Error) => {
    if (!(error instanceof CacheRefusal && error.lasts)) throw error;
    // The server may only refuse to overwrite. If this stays behind, a trim deletes it.
    const key = `nar/${nix32(randomBytes(32))}.nar`;
    await store.put(key, Buffer.alloc(0), "application/x-nix-nar", NEVER);
    await store.delete(key, NEVER).catch(() => {});
  });
}

async function tryRead(
  store: ObjectStore,
  ifAbsent = `it has no ${CACHE_INFO}, or does not let everyone read it`,
): Promise<void> {
  const info = await readCacheInfo(store, NEVER);
  const storeDir = storeDirFromEnv();
  if (!info) throw new Error(ifAbsent);
  if ((info.storeDir ?? storeDir) !== storeDir)
    throw new Error(`the cache is for the store ${JSON.stringify(info.storeDir)}, not ${storeDir}`);
}
