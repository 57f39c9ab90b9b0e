import { type StorePath, storeDirFromEnv } from "../../nix/index.ts";
import { backoffMs, type Clock } from "../../time/index.ts";
import { CACHE_INFO, type CacheSetUp, ensureCacheInfo } from "../cache/cache-info.ts";
import { hashPartOf, readNarinfo } from "../cache/narinfo.ts";
import type { ObjectBody, ObjectStore } from "../cache/object-store.ts";
import { CacheRefusal } from "../cache/object-store.ts";

/** How servers refuse to overwrite, when they do not answer 412. */
const NO_OVERWRITE = [400, 403, 405, 409];
const PAUSE = { firstMs: 1000, longestMs: 60_000 };

/** The cache as a whole cannot be used, so no single upload is to blame. */
export class CacheUnavailable extends Error {
  constructor(
    message: string,
    readonly retryAt: number,
  ) {
    super(message);
  }
}

/**
 * Owns the connection to one cache. After a request has failed for good, one probe finds out
 * whether the cache is away. If so, all requests fail at once until a pause is over.
 */
export class CacheClient {
  outage: CacheUnavailable | undefined;
  #store: Promise<ObjectStore> | undefined;
  #probe: Promise<string> | undefined;
  #failedProbes = 0;
  /** The store directory that the last upload was for, with which an empty cache is set up. */
  #storeDir = storeDirFromEnv();

  constructor(
    readonly open: () => Promise<ObjectStore>,
    readonly where: Omit<CacheSetUp, "storeDir">,
    readonly clock: Clock,
    readonly signal: AbortSignal,
  ) {}

  /** Rejects unless the cache answers, and is one for this store directory. */
  async ready(storeDir: string): Promise<void> {
    this.#storeDir = storeDir;
    const found = await this.#probed();
    if (found === storeDir) return;
    this.#probe = undefined;
    throw new Error(`the cache is for the store ${JSON.stringify(found)}, not ${storeDir}`);
  }

  has(key: string): Promise<boolean> {
    return this.#request((store) => store.has(key, this.signal));
  }

  get(key: string): Promise<Buffer | undefined> {
    return this.#request((store) => store.get(key, this.signal));
  }

  /** Only that path's narinfo counts. */
  hasPath(path: StorePath): Promise<boolean> {
    return this.#request(
      async (store) => !!(await readNarinfo(store, hashPartOf(path), this.signal)),
    );
  }

  /** "exists" is only said of an object that has been seen. */
  put(key: string, body: ObjectBody, contentType: string): Promise<"created" | "exists"> {
    const { signal } = this;
    return this.#request(async (store) => {
      // While its disk is not mounted, a directory would be made again under the mount point.
      if (this.where.url.startsWith("file:") && !(await store.has(CACHE_INFO, signal)))
        throw new Error(`the cache has lost its ${CACHE_INFO}`);
      const outcome = await store.put(key, body, contentType, signal).catch((error: Error) => {
        if (error instanceof CacheRefusal && NO_OVERWRITE.includes(error.status)) return error;
        throw error;
      });
      if (outcome === "created") return outcome;
      if (await store.has(key, signal)) return "exists";
      throw outcome === "exists"
        ? new Error(`the cache says that it has ${key}, and does not serve it`)
        : outcome;
    });
  }

  /** Fails all requests for a while, and returns the error that they get. */
  pause(reason: string, ms: number): CacheUnavailable {
    this.outage = new CacheUnavailable(reason, this.clock.now() + ms);
    this.#probe = undefined;
    return this.outage;
  }

  /** Spares work whose result could not be sent. */
  throwIfPaused(): void {
    this.signal.throwIfAborted();
    if (this.outage && this.clock.now() < this.outage.retryAt) throw this.outage;
  }

  endPause(): void {
    this.outage &&= new CacheUnavailable(this.outage.message, this.clock.now());
  }

  close(): void {
    this.#store?.then((store) => store.close()).catch(() => {});
  }

  async #request<T>(send: (store: ObjectStore) => Promise<T>): Promise<T> {
    await this.#probed();
    const probe = this.#probe;
    try {
      return await send(await this.#opened());
    } catch (error) {
      if (this.#probe === probe) this.#probe = undefined;
      await this.#probed();
      throw error;
    }
  }

  #opened(): Promise<ObjectStore> {
    this.#store ??= this.open().catch((error: Error) => {
      this.#store = undefined;
      throw error;
    });
    return this.#store;
  }

  async #probed(): Promise<string> {
    this.throwIfPaused();
    this.#probe ??= this.#runProbe();
    return this.#probe;
  }

  async #runProbe(): Promise<string> {
    try {
      const storeDir = await this.#storeDirOfCache();
      this.outage = undefined;
      this.#failedProbes = 0;
      return storeDir;
    } catch (error) {
      throw this.pause(
        (error as Error).message,
        backoffMs(PAUSE, ++this.#failedProbes, Math.random),
      );
    }
  }

  async #storeDirOfCache(): Promise<string> {
    const storeDir = this.#storeDir;
    const info = await ensureCacheInfo(
      await this.#opened(),
      { ...this.where, storeDir },
      this.signal,
    );
    return info.storeDir ?? storeDir;
  }
}
