import type { LogEvent } from "../../nix/index.ts";

/** Someone who is waiting for a build, and receives its log and its progress. */
export interface BuildSubscriber {
  /** The builder is held back until a returned promise settles. */
  log(bytes: Buffer): Promise<void> | void;
  report(event: LogEvent): void;
  /** For a client that has started a build activity by itself, which should show this phase. */
  setPhase?(name: string): void;
}

/** Passes a build's log and progress on to its subscribers, who may come and go. */
export class Subscribers implements BuildSubscriber {
  /** Each subscriber, with what it has to catch up on before it takes more of the log. */
  readonly #backlogs = new Map<BuildSubscriber, Promise<void> | undefined>();
  /** The starts of the activities that are under way. */
  readonly #activities = new Map<number, LogEvent>();
  readonly #replay: Buffer[] = [];
  #loggedBytes = 0;

  /** One who subscribes late gets the first `replayBytes` of the log. */
  constructor(
    readonly replayBytes: number,
    readonly onLog?: (bytes: Buffer) => void,
  ) {}

  get size(): number {
    return this.#backlogs.size;
  }

  add(subscriber: BuildSubscriber): void {
    this.#backlogs.set(subscriber, undefined);
    for (const start of this.#activities.values()) subscriber.report(start);
    if (this.#replay.length > 0) void subscriber.log(Buffer.concat(this.#replay));
  }

  delete(subscriber: BuildSubscriber): void {
    this.#backlogs.delete(subscriber);
  }

  report(event: LogEvent): void {
    if (event.action === "start") this.#activities.set(event.id, event);
    if (event.action === "stop") this.#activities.delete(event.id);
    for (const subscriber of this.#backlogs.keys()) subscriber.report(event);
  }

  setPhase(name: string): void {
    for (const subscriber of this.#backlogs.keys()) subscriber.setPhase?.(name);
  }

  /**
   * The builder is held back only when nobody keeps up. Past the first `replayBytes`, a subscriber
   * that falls behind the others misses some of the log.
   */
  log(bytes: Buffer): Promise<void> | void {
    this.onLog?.(bytes);
    this.#loggedBytes += bytes.length;
    const replayed = this.#loggedBytes <= this.replayBytes;
    if (replayed) this.#replay.push(Buffer.from(bytes));
    for (const [subscriber, behind] of this.#backlogs) {
      if (behind && this.size > 1 && !replayed) continue;
      const caughtUp = subscriber.log(bytes)?.then(() => {
        if (this.#backlogs.has(subscriber)) this.#backlogs.set(subscriber, undefined);
      });
      this.#backlogs.set(subscriber, caughtUp);
    }
    const backlogs = [...this.#backlogs.values()];
    if (backlogs.length > 0 && backlogs.every(Boolean)) return Promise.race(backlogs);
  }
}
