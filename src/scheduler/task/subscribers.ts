import type { LogEvent } from "../../nix/index.ts";

/** Someone who receives a build's log and its progress. Nothing ever waits for a subscriber. */
export interface BuildSubscriber {
  log(bytes: Buffer): void;
  report(event: LogEvent): void;
  /** For a client that has started a build activity by itself, which should show this phase. */
  setPhase?(name: string): void;
}

/** Passes a build's log and progress on to its subscribers, who may come and go. */
export class Subscribers implements BuildSubscriber {
  readonly #subscribers = new Set<BuildSubscriber>();
  /** The starts of the activities that are under way. */
  readonly #activities = new Map<number, LogEvent>();
  readonly #replay: Buffer[] = [];
  #loggedBytes = 0;

  /** One who subscribes late gets the first `replayBytes` of the log. */
  constructor(
    readonly replayBytes: number,
    readonly onLog?: (bytes: Buffer) => void,
  ) {}

  add(subscriber: BuildSubscriber): void {
    this.#subscribers.add(subscriber);
    for (const start of this.#activities.values()) subscriber.report(start);
    if (this.#replay.length > 0) subscriber.log(Buffer.concat(this.#replay));
  }

  delete(subscriber: BuildSubscriber): void {
    this.#subscribers.delete(subscriber);
  }

  report(event: LogEvent): void {
    if (event.action === "start") this.#activities.set(event.id, event);
    if (event.action === "stop") this.#activities.delete(event.id);
    for (const subscriber of this.#subscribers) subscriber.report(event);
  }

  setPhase(name: string): void {
    for (const subscriber of this.#subscribers) subscriber.setPhase?.(name);
  }

  log(bytes: Buffer): void {
    this.onLog?.(bytes);
    this.#loggedBytes += bytes.length;
    if (this.#loggedBytes <= this.replayBytes) this.#replay.push(Buffer.from(bytes));
    for (const subscriber of this.#subscribers) subscriber.log(bytes);
  }
}
