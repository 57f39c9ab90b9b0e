import { storeDirFromEnv } from "../../nix/index.ts";
import { backoffMs, type Clock } from "../../time/index.ts";
import type { ObjectBody, ObjectStore } from "../cache/object-store.ts";

const CACHE_INFO = "nix-cache-info";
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

  put(key: string, body: ObjectBody, contentType: string): Promise<"created" | "exists"> {
    return this.#request((store) => store.put(key, body, contentType, this.signal));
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
      const storeDir = await this.#readOrCreateInfo(await this.#opened());
      this.outage = undefined;
      this.#failedProbes = 0;
      return storeDir;
    } catch (error) {
      const pauseMs = backoffMs(PAUSE, ++this.#failedProbes, Math.random);
      this.outage = new CacheUnavailable((error as Error).message, this.clock.now() + pauseMs);
      this.#probe = undefined;
      throw this.outage;
    }
  }

  /** A reader that finds no nix-cache-info gives up on the cache, so it is written first. */
  async #readOrCreateInfo(store: ObjectStore): Promise<string> {
    const storeDir = this.#storeDir;
    const found = await store.get(CACHE_INFO, this.signal);
    if (found) return /^StoreDir: *(\S+)/m.exec(found.toString())?.[1] ?? storeDir;
    const info = Buffer.from(`StoreDir: ${storeDir}\nWantMassQuery: 1\n`);
    await store.put(CACHE_INFO, info, "text/x-nix-cache-info", this.signal);
    return storeDir;
  }
}
