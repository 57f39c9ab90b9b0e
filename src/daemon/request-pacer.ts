import pLimit, { type LimitFunction } from "p-limit";
import type { Clock } from "../time/index.ts";
import { waitAtMost } from "../time/index.ts";

const MAX_WAITING = 100;
/** A request that waits for something else, as a pin for its download, lets the next one go. */
const MAX_TURN_MS = 500;
const MIN_PAUSE_MS = 20;
const PAUSE_PER_WORK = 4;

/**
 * Owns the order of clients' requests. Each client's are answered one at a time, with a pause after
 * each, so that one who floods the scheduler gets at most a fifth of its time.
 */
export class RequestPacer {
  readonly #queues = new Map<string, LimitFunction>();

  constructor(readonly clock: Clock) {}

  run(client: string, answer: () => Promise<void>): Promise<void> {
    const { clock } = this;
    const queue = this.#queues.get(client) ?? pLimit(1);
    if (queue.pendingCount >= MAX_WAITING)
      return Promise.reject(new Error(`${MAX_WAITING} of your commands are waiting already`));
    this.#queues.set(client, queue);
    return new Promise((resolve, reject) => {
      void queue(async () => {
        const startedAt = clock.now();
        await waitAtMost(clock, MAX_TURN_MS, answer().then(resolve, reject));
        await clock.sleep(Math.max(MIN_PAUSE_MS, PAUSE_PER_WORK * (clock.now() - startedAt)));
        if (queue.pendingCount === 0) this.#queues.delete(client);
      });
    });
  }
}
