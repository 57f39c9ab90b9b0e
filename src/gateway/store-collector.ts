import { LRUCache } from "lru-cache";
import { queryReferrers, type StorePath, totalNarSize } from "../nix/index.ts";
import type { LocalStore } from "../stores/index.ts";
import { BackgroundWriter, backoffMs, type Clock, type Timer, withRetries } from "../time/index.ts";
import type { StoreFiles } from "./store-files.ts";

/** Collecting goes below the limit, so that it does not start again with the next import. */
const COLLECT_DOWN_TO = 0.8;
/** What is in use cannot be collected, so trying again at once would be pointless. */
const PAUSE = { firstMs: 5000, longestMs: 10 * 60_000 };
/** Measuring a large store takes long, so the pause after a round is this many times the round. */
const PAUSE_FACTOR = 10;
/** A session that was just closed keeps its temporary roots until its process has gone. */
const RETRY_DELETION = { retries: 5, firstMs: 50, longestMs: 1000, isTransient: () => true };

const FOREVER = new AbortController().signal;

export interface CollectorOptions {
  readonly clock: Clock;
  maxSize(): number;
  /** Whether another scheduler may be using the store too. What its clients hold is not known. */
  shared(): boolean;
  /** Called after each round, with the reason if it failed. */
  onProblem(reason: string | undefined): void;
}

interface SizedPath {
  readonly path: StorePath;
  readonly narSize: number;
  readonly usedAt: number;
}

/** Keeps the gateway's store within its size, and removes what is damaged or half written. */
export class StoreCollector {
  /** The sum of NAR sizes, as far as it is known. */
  #size = 0;
  #isMeasured = false;
  #busy = false;
  #failures = 0;
  #pauseMs = PAUSE.firstMs;
  #remeasuring: Timer | undefined;
  readonly #used = new Set<StorePath>();
  /** The times on disk are up to a few seconds later than these, and so in another order. */
  readonly #usedAt = new LRUCache<StorePath, number>({ maxSize: 20_000, sizeCalculation: () => 1 });
  readonly #useWriter: BackgroundWriter;

  constructor(
    readonly store: LocalStore,
    readonly files: Pick<StoreFiles, "batches" | "usedAt" | "touch">,
    readonly options: CollectorOptions,
    readonly afterCollection: () => Promise<void>,
  ) {
    this.#useWriter = new BackgroundWriter(
      options.clock,
      () => this.#recordUse(),
      () => {},
    );
  }

  /** What was used least recently goes first. */
  used(paths: Iterable<StorePath>): void {
    for (const path of paths) {
      this.#used.add(path);
      this.#usedAt.set(path, this.options.clock.now());
    }
    this.#useWriter.schedule(PAUSE.firstMs);
  }

  /** Counts bytes that were added, and collects if they take the store past its limit. */
  grew(bytes: number): void {
    this.#size += bytes;
    if (!this.#busy && (!this.#isMeasured || this.#isFull)) void this.#round();
  }

  /** Has the store measured again soon, once for any number of calls. */
  grewByUnknownAmount(): void {
    this.#remeasuring ??= this.options.clock.after(this.#pauseMs, () => {
      this.#remeasuring = undefined;
      this.#isMeasured = false;
      this.grew(0);
    });
  }

  /** Removes what a copy that broke off has written. Nix would leave it until it collects. */
  async removeUnfinished(paths: readonly StorePath[]): Promise<void> {
    await this.#delete(async () => {
      const valid = await this.store.validPaths(paths, FOREVER);
      return paths.filter((path) => !valid.has(path));
    }).catch(() => this.grewByUnknownAmount());
  }

  /** Removes a valid path, with all that refer to it. Throws if one of them is in use. */
  drop(path: StorePath): Promise<void> {
    return this.#delete(async () => {
      const doomed = new Set([path]);
      for (const each of doomed) {
        const referrers = await this.store.use(FOREVER, (store) =>
          store.perform(queryReferrers(each)),
        );
        for (const referrer of referrers) doomed.add(referrer);
      }
      return [...doomed];
    });
  }

  get #isFull(): boolean {
    return this.#size > this.options.maxSize();
  }

  async #round(): Promise<void> {
    const { clock, shared, onProblem } = this.options;
    const startedAt = clock.now();
    this.#busy = true;
    try {
      if (!shared()) await this.#collectIfFull();
      this.#failures = 0;
      onProblem(undefined);
    } catch (error) {
      this.#failures++;
      this.#isMeasured = false;
      onProblem((error as Error).message);
    }
    this.#pauseMs = Math.max(
      backoffMs(PAUSE, Math.max(1, this.#failures)),
      PAUSE_FACTOR * (clock.now() - startedAt),
    );
    const resume = (): void => {
      this.#busy = false;
      this.grew(0);
    };
    if (this.#isMeasured && !this.#isFull) resume();
    else clock.after(this.#pauseMs, resume);
  }

  /**
   * Nix's collector takes paths in no particular order, so all but the oldest are held meanwhile.
   * Newer paths may refer to those, so each further round offers it twice as many.
   */
  async #collectIfFull(): Promise<void> {
    await this.#useWriter.flush();
    let sized = await this.#measure();
    if (!this.#isFull) return;
    const excess = (): number => this.#size - this.options.maxSize() * COLLECT_DOWN_TO;
    for (let offered = excess(); excess() > 0; offered *= 2) {
      const spared = allButOldest(sized, offered);
      await this.#collect(excess(), spared);
      sized = await this.#measure();
      if (spared.length === 0) break;
    }
    await this.afterCollection();
  }

  async #collect(bytes: number, spared: readonly StorePath[]): Promise<void> {
    const { store } = this;
    const hold = store.holds.take();
    await store.renewSessions();
    try {
      await hold.add(spared);
      await store.holds.sparing(() =>
        store.use(FOREVER, (session) => session.collectGarbage(bytes)),
      );
    } finally {
      hold.release();
      store.forget();
    }
  }

  async #recordUse(): Promise<void> {
    for (const path of this.#used) {
      this.#used.delete(path);
      await this.files.touch(path);
    }
  }

  /**
   * What arrives meanwhile may be counted twice, which only brings the next measurement forward.
   * It also removes what an earlier scheduler was writing when it was killed.
   */
  async #measure(): Promise<SizedPath[]> {
    const sized: SizedPath[] = [];
    const before = this.#size;
    let size = 0;
    this.#isMeasured = true;
    for await (const paths of this.files.batches()) {
      const infos = await this.store.use(FOREVER, (store) => store.pathInfos(paths));
      size += totalNarSize(infos);
      for (const { path, narSize } of infos)
        sized.push({ path, narSize, usedAt: this.#usedAt.peek(path) ?? this.files.usedAt(path) });
      const valid = new Set(infos.map(({ path }) => path));
      // Nix refuses to delete a path that is still being written.
      for (const path of paths.filter((each) => !valid.has(each) && !this.store.holds.has(each)))
        await this.store.use(FOREVER, (store) => store.deletePaths([path])).catch(() => {});
    }
    this.#size += size - before;
    return sized;
  }

  #delete(find: () => Promise<StorePath[]>): Promise<void> {
    const { store } = this;
    return withRetries(this.options.clock, RETRY_DELETION, async () => {
      const paths = await find();
      await store.renewSessions();
      if (paths.length > 0) await store.use(FOREVER, (session) => session.deletePaths(paths));
    }).finally(() => store.forget());
  }
}

/** Leaves out the paths that were used least recently, until that many bytes are left out. */
function allButOldest(paths: SizedPath[], bytes: number): StorePath[] {
  let left = bytes;
  return paths
    .sort((a, b) => a.usedAt - b.usedAt)
    .flatMap(({ path, narSize }) => {
      const isSpared = left <= 0;
      left -= narSize;
      return isSpared ? path : [];
    });
}
