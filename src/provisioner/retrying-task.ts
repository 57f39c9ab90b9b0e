import { type Backoff, backoffMs, type Clock } from "../time/index.ts";

/** The back-off for failed calls to EC2, to instances and to the workload. */
export const CALL_BACKOFF: Backoff = {
  firstMs: 1000,
  longestMs: 15_000,
  factor: 1.5,
  jitter: 0.25,
};

/** Owns the timing of one recurring call, which never overlaps itself and backs off on failure. */
export class RetryingTask {
  /** When the latest call that succeeded was started. */
  succeededAt: number | undefined;
  failure: { readonly error: Error; readonly since: number; readonly count: number } | undefined;
  #running = false;
  #retryAt = 0;

  constructor(
    readonly clock: Clock,
    readonly random: () => number,
    readonly onFailure: (error: Error) => void,
  ) {}

  /** Does nothing if the last success is younger than `intervalMs`. Never rejects. */
  async run(intervalMs: number, call: (startedAt: number) => Promise<void>): Promise<void> {
    const startedAt = this.clock.now();
    const fresh =
      !this.failure && this.succeededAt !== undefined && startedAt - this.succeededAt < intervalMs;
    if (this.#running || fresh || startedAt < this.#retryAt) return;
    this.#running = true;
    try {
      await call(startedAt);
      this.succeededAt = startedAt;
      this.failure = undefined;
    } catch (error) {
      const { since = startedAt, count = 0 } = this.failure ?? {};
      this.failure = { error: error as Error, since, count: count + 1 };
      this.#retryAt = this.clock.now() + backoffMs(CALL_BACKOFF, count + 1, this.random);
      this.onFailure(error as Error);
    } finally {
      this.#running = false;
    }
  }
}
