import type { Clock, Timer } from "./clock.ts";

const RETRY_MS = 10_000;

/**
 * Decides when something that is kept in memory is stored. Writes never overlap, changes that come
 * during one share the next, and one that fails is repeated until it succeeds.
 */
export class BackgroundWriter {
  /** While this is set, a write is waiting either for the timer or for the write before it. */
  #due = false;
  #timer: Timer | undefined;
  #lastWrite = Promise.resolve();

  constructor(
    readonly clock: Clock,
    /** Stores all that has not been stored yet. */
    readonly write: () => Promise<void>,
    /** Called with the reason when a write fails, and with nothing when one succeeds. */
    readonly onProblem: (reason: string | undefined) => void,
  ) {}

  /** Notes a change. With a delay, the changes of that time are written together. */
  schedule(delayMs = 0): void {
    if (this.#due) return;
    this.#due = true;
    if (delayMs > 0) this.#timer = this.clock.after(delayMs, () => this.flush());
    else void this.flush();
  }

  /** Resolves once every change so far is stored, or has had one more try. Never rejects. */
  flush(): Promise<void> {
    this.#lastWrite = this.#lastWrite.then(() => this.#writeIfDue());
    return this.#lastWrite;
  }

  async #writeIfDue(): Promise<void> {
    if (!this.#due) return;
    this.#due = false;
    this.#timer?.cancel();
    try {
      await this.write();
      this.onProblem(undefined);
    } catch (error) {
      this.schedule(RETRY_MS);
      this.onProblem((error as Error).message);
    }
  }
}
