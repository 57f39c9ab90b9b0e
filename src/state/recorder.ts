import type { History, HistoryEntry, HistoryFilter } from "./history.ts";

const FLUSH_MS = 1000;
const RETRY_MS = 10_000;
const BATCH = 500;
/** While the history cannot be written, this many builds are held in memory. Later ones are left out of it. */
const MAX_PENDING = 20_000;

/** Writes builds to the history in the background. No failure of the history reaches a build. */
export class Recorder {
  readonly #pending: HistoryEntry[] = [];
  #timer: NodeJS.Timeout | undefined;
  #flushing = Promise.resolve();

  constructor(
    readonly history: History,
    readonly keep: () => number,
    /** Told why a write failed, or nothing when one has worked. */
    readonly trouble: (reason: string | undefined) => void,
  ) {}

  record(entry: HistoryEntry): void {
    if (this.#pending.length < MAX_PENDING) this.#pending.push(entry);
    this.#flushIn(FLUSH_MS);
  }

  async search(filter: HistoryFilter): Promise<HistoryEntry[]> {
    await this.flush();
    return this.history.search(filter);
  }

  /** Never rejects. It tries twice, since a first failure may have moved a damaged file out of the way. */
  flush(): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#flushing = this.#flushing
      .then(() => this.#write())
      .catch((error: Error) => {
        this.trouble(error.message);
        return this.#write();
      })
      .catch(() => this.#flushIn(RETRY_MS));
    return this.#flushing;
  }

  #flushIn(ms: number): void {
    this.#timer ??= setTimeout(() => this.flush(), ms).unref();
  }

  async #write(): Promise<void> {
    while (this.#pending.length > 0) {
      const batch = this.#pending.slice(0, BATCH);
      await this.history.append(batch, this.keep());
      this.#pending.splice(0, batch.length);
      this.trouble(undefined);
    }
  }
}
