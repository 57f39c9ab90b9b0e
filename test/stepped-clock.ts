import { setImmediate as nextTurn } from "node:timers/promises";

/** A `Clock` that moves only when a test steps it. */
export class SteppedClock {
  #now;
  #timers = new Set();

  constructor(now = Date.UTC(2026, 0, 1)) {
    this.#now = now;
  }

  /** How many timers are waiting. */
  get pending() {
    return this.#timers.size;
  }

  now() {
    return this.#now;
  }

  after(delayMs, action) {
    return this.#add({ at: this.#now + delayMs, action });
  }

  every(intervalMs, action) {
    return this.#add({ at: this.#now + intervalMs, action, intervalMs });
  }

  sleep(delayMs, signal) {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const abort = () => {
        timer.cancel();
        reject(signal.reason);
      };
      const timer = this.after(delayMs, () => {
        signal?.removeEventListener("abort", abort);
        resolve();
      });
      signal?.addEventListener("abort", abort);
    });
  }

  /** Runs the timers that fall due, in order, and lets pending promises settle around each. */
  async step(ms = 0) {
    const end = this.#now + ms;
    for (await nextTurn(); ; await nextTurn()) {
      const [timer] = [...this.#timers].filter(({ at }) => at <= end).sort((a, b) => a.at - b.at);
      if (!timer) break;
      this.#now = Math.max(this.#now, timer.at);
      if (timer.intervalMs) timer.at += timer.intervalMs;
      else this.#timers.delete(timer);
      timer.action();
    }
    this.#now = end;
  }

  #add(timer) {
    this.#timers.add(timer);
    return { cancel: () => void this.#timers.delete(timer) };
  }
}
