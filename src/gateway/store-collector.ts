import { type StorePath, storeDirOf, type WorkerStore } from "../nix/index.ts";
import { type ClientStore, totalNarSize } from "../scheduler/index.ts";
import type { Clock, Timer } from "../time/index.ts";

/** Collecting goes below the limit, so that it does not start again with the next import. */
const COLLECT_DOWN_TO = 0.8;
/** What is in use cannot be collected, so trying again at once would be pointless. */
const RETRY_MS = 5000;

const FOREVER = new AbortController().signal;

export interface CollectorOptions {
  readonly clock: Clock;
  /** The directory in the names of store paths, usually `/nix/store`. */
  readonly storeDir: string;
  maxSize(): number;
  /** Whether another scheduler may be using the store too. What its clients hold is not known. */
  shared(): boolean;
  onError(error: Error): void;
}

/** Keeps the gateway's store within its size, and spares the paths that are being held. */
export class StoreCollector {
  /** One set of paths per connection and per graph. */
  readonly #holds = new Set<Set<StorePath>>();
  /** Pins a path for the collection that is under way. */
  #pinDuringCollection: ((paths: readonly StorePath[]) => Promise<unknown>) | undefined;
  /** The sum of NAR sizes, once it has been measured. */
  #size: number | undefined;
  #collecting = false;
  #remeasuring: Timer | undefined;

  constructor(
    readonly paths: ClientStore,
    readonly options: CollectorOptions,
    readonly afterCollection: (isHeld: (path: StorePath) => boolean) => Promise<void>,
  ) {}

  /** Returns a function that keeps paths from being collected until `until` is aborted. */
  holdUntil(until: AbortSignal): (paths: readonly StorePath[]) => Promise<void> {
    const held = new Set<StorePath>();
    if (!until.aborted) this.#holds.add(held);
    until.addEventListener("abort", () => {
      this.#holds.delete(held);
      this.grew(0);
    });
    return async (named) => {
      // Nix would refuse to pin a path of another store, which would fail everyone's holds.
      const paths = named.filter((path) => storeDirOf(path) === this.options.storeDir);
      for (const path of paths) held.add(path);
      await this.#pinDuringCollection?.(paths);
    };
  }

  /** Counts bytes that were added, and collects if they take the store past its limit. */
  grew(bytes: number): void {
    if (this.#size !== undefined) this.#size += bytes;
    if (this.#collecting || (this.#size !== undefined && this.#size <= this.options.maxSize()))
      return;
    this.#collecting = true;
    const done = (): void => {
      this.#collecting = false;
      this.grew(0);
    };
    this.#collectIfFull()
      .catch(this.options.onError)
      .then(() =>
        this.#size !== undefined && this.#size <= this.options.maxSize()
          ? done()
          : this.options.clock.after(RETRY_MS, done),
      );
  }

  /** Has the store measured again soon, once for any number of calls. */
  grewByUnknownAmount(): void {
    this.#remeasuring ??= this.options.clock.after(RETRY_MS, () => {
      this.#remeasuring = undefined;
      this.#size = undefined;
      this.grew(0);
    });
  }

  async #collectIfFull(): Promise<void> {
    if (this.options.shared()) return;
    const size = await this.#measure();
    if (size <= this.options.maxSize()) return;
    const { sessions } = this.paths;
    // Idle sessions still pin what they have imported.
    sessions.closeIdle();
    await sessions.use(FOREVER, async ({ store: pinner }) => {
      pinner.connection.reusable = false;
      await this.#withHeldPathsPinned(pinner, () =>
        sessions.use(FOREVER, ({ store }) =>
          store.collectGarbage(size - this.options.maxSize() * COLLECT_DOWN_TO),
        ),
      );
    });
    await this.#measure();
    await this.afterCollection((path) => [...this.#holds].some((held) => held.has(path)));
  }

  async #withHeldPathsPinned(pinner: WorkerStore, collect: () => Promise<void>): Promise<void> {
    let latest: Promise<unknown> = pinner.pin([...this.#holds].flatMap((held) => [...held]));
    this.#pinDuringCollection = (paths) => {
      latest = latest.then(() => pinner.pin(paths));
      return latest;
    };
    try {
      await latest;
      await collect();
    } finally {
      this.#pinDuringCollection = undefined;
      this.paths.forget();
      await latest;
    }
  }

  /**
   * What arrives meanwhile may be counted twice, which only brings the next measurement forward.
   */
  async #measure(): Promise<number> {
    const before = this.#size ?? 0;
    const infos = await this.paths.sessions.use(FOREVER, async ({ store }) =>
      store.pathInfos(await store.allPaths()),
    );
    const size = totalNarSize(infos);
    this.#size = size + (this.#size ?? before) - before;
    return size;
  }
}
