import { BackgroundWriter, type Clock } from "../time/index.ts";
import type { History, HistoryEntry, HistoryFilter } from "./history.ts";

const FLUSH_MS = 1000;
const BATCH = 500;
/**
 * While the history cannot be written, this many builds are held in memory. Later ones are left out
 * of it.
 */
const MAX_PENDING = 20_000;

/**
 * Owns the finished builds that are not yet in the history, and writes them in the background. A
 * failure of the history never affects a build.
 */
export class HistoryRecorder {
  readonly #pending: HistoryEntry[] = [];
  readonly #writer: BackgroundWriter;

  constructor(
    readonly clock: Clock,
    readonly history: History,
    readonly keep: () => number,
    /** Called with the reason when a write fails, and with nothing when one succeeds. */
    readonly onProblem: (reason: string | undefined) => void,
  ) {
    // It tries twice, since a first failure may have moved a damaged file out of the way.
    const write = (): Promise<void> =>
      this.#write().catch((error: Error) => {
        onProblem(error.message);
        return this.#write();
      });
    this.#writer = new BackgroundWriter(clock, write, onProblem);
  }

  record(entry: HistoryEntry): void {
    if (this.#pending.length < MAX_PENDING) this.#pending.push(entry);
    this.#writer.schedule(FLUSH_MS);
  }

  async search(filter: HistoryFilter): Promise<HistoryEntry[]> {
    await this.flush();
    return this.history.search(filter);
  }

  /** Never rejects. */
  flush(): Promise<void> {
    return this.#writer.flush();
  }

  async #write(): Promise<void> {
    while (this.#pending.length > 0) {
      const batch = this.#pending.slice(0, BATCH);
      await this.history.append(batch, this.keep());
      this.#pending.splice(0, batch.length);
    }
  }
}
