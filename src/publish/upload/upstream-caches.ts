import type { StorePath } from "../../nix/index.ts";
import type { Clock } from "../../time/index.ts";
import { hashPartOf, readNarinfo } from "../cache/narinfo.ts";
import type { ObjectStore } from "../cache/object-store.ts";

const PAUSE_MS = 60_000;

export interface UpstreamDeps {
  readonly clock: Clock;
  open(url: string): Promise<ObjectStore>;
  onFailure(url: string, error: Error): void;
}

/** Owns the connections to the caches whose paths need no upload. */
export class UpstreamCaches {
  readonly #stores = new Map<string, Promise<ObjectStore>>();
  readonly #pausedUntil = new Map<string, number>();

  constructor(
    readonly urls: readonly string[],
    readonly deps: UpstreamDeps,
  ) {}

  /** A cache that fails counts as lacking the path, since one upload too many does no harm. */
  async has(path: StorePath, signal: AbortSignal): Promise<boolean> {
    for (const url of this.urls) {
      if (this.#isPaused(url)) continue;
      const store = this.#stores.get(url) ?? this.deps.open(url);
      this.#stores.set(url, store);
      try {
        if (await readNarinfo(await store, hashPartOf(path), signal)) return true;
      } catch (error) {
        signal.throwIfAborted();
        if (!this.#isPaused(url)) this.deps.onFailure(url, error as Error);
        this.#pausedUntil.set(url, this.deps.clock.now() + PAUSE_MS);
      }
    }
    return false;
  }

  close(): void {
    for (const store of this.#stores.values()) store.then((open) => open.close()).catch(() => {});
  }

  #isPaused(url: string): boolean {
    return this.deps.clock.now() < (this.#pausedUntil.get(url) ?? 0);
  }
}
