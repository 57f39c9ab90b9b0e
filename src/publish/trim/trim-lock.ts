import type { Clock } from "../../time/index.ts";
import type { ObjectStore } from "../cache/object-store.ts";
import { formatRecord, LOCKS, lockPeriodAt, RECORD_TYPE } from "../cache/records.ts";

const RELEASE_LIMIT_MS = 10_000;

/**
 * Owns the objects that tell uploads to wait. There is one for each period of time, so the lock of
 * a trim that was killed ends by itself, within four minutes.
 */
export class TrimLock {
  readonly #held: number[] = [];
  #renewing: Promise<void> = Promise.resolve();

  constructor(
    readonly store: ObjectStore,
    readonly clock: Clock,
    readonly signal: AbortSignal,
  ) {}

  /** Returns the time by the cache's clock, which is that of its objects' ages. */
  async take(): Promise<number> {
    const period = lockPeriodAt(this.clock.now());
    // Without the right to delete, a lock would hold uploads up for nothing.
    await this.store.delete(`${LOCKS}none`, this.signal);
    for (const each of [period, period + 1]) await this.#add(each);
    // This one is for a host whose clock is behind. A killed trim may have left it.
    if (!(await this.store.has(LOCKS + (period - 1), this.signal))) await this.#add(period - 1);
    let takenAt: number | undefined;
    for await (const { key, modifiedAt } of this.store.list(LOCKS, this.signal)) {
      if (key === LOCKS + period) takenAt = modifiedAt;
      else if (Number(key.slice(LOCKS.length)) < period - 1)
        await this.store.delete(key, this.signal);
    }
    if (takenAt === undefined)
      throw new Error("the cache does not list what was just written to it");
    return takenAt;
  }

  /** To be awaited before each deletion, and often. Throws if the lock has ended meanwhile. */
  renew(): Promise<void> {
    this.#renewing = this.#renewing.then(async () => {
      const period = lockPeriodAt(this.clock.now());
      if (this.#held.includes(period) && !this.#held.includes(period + 1))
        await this.#add(period + 1);
      if (!this.#held.includes(period) || !this.#held.includes(lockPeriodAt(this.clock.now())))
        throw new Error("the trim has stood still for minutes, and uploads may have gone on");
    });
    return this.#renewing;
  }

  /** It also runs after a cancellation, so it has a signal of its own. */
  async release(): Promise<void> {
    await this.#renewing.catch(() => {});
    const signal = AbortSignal.timeout(RELEASE_LIMIT_MS);
    await Promise.allSettled(
      this.#held.splice(0).map((period) => this.store.delete(LOCKS + period, signal)),
    );
  }

  async #add(period: number): Promise<void> {
    const { store, signal } = this;
    const key = LOCKS + period;
    if (
      (await store.has(key, signal)) ||
      (await store.put(key, formatRecord([]), RECORD_TYPE, signal)) === "exists"
    )
      throw new Error("another trim is running, or was killed in the last few minutes");
    this.#held.push(period);
  }
}
