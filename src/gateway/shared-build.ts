import type { LogEvent } from "../nix/index.ts";
import type { BuildSubscriber, Outcome } from "../scheduler/index.ts";

/** A client that joins late gets this much of the start of the log. */
const MAX_REPLAY_BYTES = 4 * 1024 * 1024;

/** One build that any number of clients are waiting for. It is cancelled when the last of them leaves. */
export class SharedBuild implements BuildSubscriber {
  readonly outcome: Promise<Outcome>;
  readonly #controller = new AbortController();
  /** Each client, with what it has to catch up on before it takes more of the log. */
  readonly #listeners = new Map<BuildSubscriber, Promise<void> | undefined>();
  readonly #replay: Buffer[] = [];
  #loggedBytes = 0;
  /** The starts of the activities that are under way. */
  readonly #activities = new Map<number, LogEvent>();

  constructor(run: (subscriber: BuildSubscriber, signal: AbortSignal) => Promise<Outcome>) {
    this.outcome = run(this, this.#controller.signal);
  }

  get cancelled(): boolean {
    return this.#controller.signal.aborted;
  }

  join(subscriber: BuildSubscriber, signal: AbortSignal): Promise<Outcome> {
    this.#listeners.set(subscriber, undefined);
    for (const start of this.#activities.values()) subscriber.tell(start);
    if (this.#replay.length > 0) void subscriber.log(Buffer.concat(this.#replay));
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        this.#listeners.delete(subscriber);
        if (this.#listeners.size === 0) this.#controller.abort(signal.reason);
        reject(signal.reason);
      };
      if (signal.aborted) return leave();
      signal.addEventListener("abort", leave);
      this.outcome.then(resolve, reject).finally(() => signal.removeEventListener("abort", leave));
    });
  }

  tell(event: LogEvent): void {
    if (event.action === "start") this.#activities.set(event.id, event);
    if (event.action === "stop") this.#activities.delete(event.id);
    for (const listener of this.#listeners.keys()) listener.tell(event);
  }

  /** The builder is held back only when nobody keeps up. A client that falls behind the others misses some of the log. */
  log(bytes: Buffer): Promise<void> | void {
    this.#loggedBytes += bytes.length;
    if (this.#loggedBytes <= MAX_REPLAY_BYTES) this.#replay.push(Buffer.from(bytes));
    for (const [listener, behind] of this.#listeners) {
      if (behind && this.#listeners.size > 1 && this.#loggedBytes > MAX_REPLAY_BYTES) continue;
      const caughtUp = listener
        .log(bytes)
        ?.then(
          () => void (this.#listeners.has(listener) && this.#listeners.set(listener, undefined)),
        );
      this.#listeners.set(listener, caughtUp);
    }
    const waits = [...this.#listeners.values()];
    if (waits.length > 0 && waits.every(Boolean)) return Promise.race(waits);
  }
}
