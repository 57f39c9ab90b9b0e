const FIRST_RETRY_MS = 1000;
const LONGEST_RETRY_MS = 15_000;

/** Jittered, so that throttled calls do not all come back together. */
export function retryDelay(failures: number, random: () => number): number {
  return Math.min(LONGEST_RETRY_MS, FIRST_RETRY_MS * 1.5 ** (failures - 1)) * (0.75 + random() / 2);
}

/** A recurring call that runs once at a time, and backs off while it fails. */
export class Chore {
  /** When the latest call that succeeded was started. */
  succeededAt: number | undefined;
  failure: { readonly error: Error; readonly since: number; readonly count: number } | undefined;
  #running = false;
  #retryAt = 0;

  constructor(
    readonly now: () => number,
    readonly random: () => number,
    readonly onFailure: (error: Error) => void,
  ) {}

  /** Does nothing if the last success is younger than `intervalMs`. Never rejects. */
  async run(intervalMs: number, call: (startedAt: number) => Promise<void>): Promise<void> {
    const startedAt = this.now();
    const fresh =
      !this.failure && this.succeededAt !== undefined && startedAt - this.succeededAt < intervalMs;
    if (this.#running || fresh || startedAt < this.#retryAt) return;
    this.#running = true;
    try {
      await call(startedAt);
      [this.succeededAt, this.failure] = [startedAt, undefined];
    } catch (error) {
      const { since = startedAt, count = 0 } = this.failure ?? {};
      this.failure = { error: error as Error, since, count: count + 1 };
      this.#retryAt = this.now() + retryDelay(count + 1, this.random);
      this.onFailure(error as Error);
    } finally {
      this.#running = false;
    }
  }
}
