import { LRUCache } from "lru-cache";
import pLimit from "p-limit";
import { BackgroundWriter, type Clock } from "../../time/index.ts";
import {
  formatRecord,
  LOCKS,
  lockPeriodAt,
  MARK_VALID_MS,
  MARKS,
  newRecordKey,
  RECORD_TYPE,
} from "../cache/records.ts";
import type { CacheClient } from "./cache-client.ts";

const MAX_REMEMBERED = 200_000;
const TRIM_PAUSE_MS = 5000;
const NOTE_DELAY_MS = 60_000;

/** Tells trims what this process needs of one cache. records.ts has the rules. */
export class NeededMarks {
  readonly #markedAt = new LRUCache<string, number>({
    maxSize: MAX_REMEMBERED,
    sizeCalculation: () => 1,
  });
  readonly #pending = new Set<string>();
  readonly #inTurn = pLimit(1);
  readonly #writer: BackgroundWriter;

  /**
   * A server that takes no such records cannot be trimmed either, so they are sent `optionally`.
   */
  constructor(
    readonly cache: CacheClient,
    readonly clock: Clock,
    readonly optionally: (send: () => Promise<unknown>) => Promise<void>,
  ) {
    const write = (): Promise<void> =>
      cache.signal.aborted ? Promise.resolve() : this.#inTurn(() => this.#write());
    this.#writer = new BackgroundWriter(clock, write, () => {});
  }

  /**
   * Once this resolves, a trim deletes none of those objects that the cache is then seen to have.
   */
  async mark(names: readonly string[]): Promise<void> {
    if (!this.#add(names)) return;
    await this.#inTurn(() => this.#write());
  }

  /** For what a build has used. It counts as recent, but nothing waits for that. */
  note(names: readonly string[]): void {
    if (this.#add(names)) this.#writer.schedule(NOTE_DELAY_MS);
  }

  flush(): Promise<void> {
    return this.#writer.flush();
  }

  isMarked(name: string): boolean {
    return (
      this.clock.now() - (this.#markedAt.get(name) ?? Number.NEGATIVE_INFINITY) < MARK_VALID_MS
    );
  }

  #add(names: readonly string[]): boolean {
    const unmarked = names.filter((name) => !this.isMarked(name));
    for (const name of unmarked) this.#pending.add(name);
    return unmarked.length > 0;
  }

  async #write(): Promise<void> {
    const names = [...this.#pending];
    if (names.length === 0) return;
    const now = this.clock.now();
    await this.optionally(async () => {
      // The first look spares a mark for each try during a long trim.
      await this.#throwIfTrimming();
      const outcome = await this.cache.put(
        newRecordKey(MARKS, now),
        formatRecord(names),
        RECORD_TYPE,
      );
      await this.#throwIfTrimming();
      return outcome;
    });
    for (const name of names) {
      this.#pending.delete(name);
      this.#markedAt.set(name, now);
    }
  }

  async #throwIfTrimming(): Promise<void> {
    if (await this.cache.has(LOCKS + lockPeriodAt(this.clock.now())))
      throw this.cache.pause("the cache is being trimmed", TRIM_PAUSE_MS);
  }
}
