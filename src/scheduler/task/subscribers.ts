import type { LogEvent } from "../../nix/index.ts";

/** Where some bytes of a log end. It stays the same when another scheduler takes the build up. */
export interface LogPosition {
  /** Tells the build from all others. */
  readonly build: string;
  readonly end: number;
}

/** How many of these bytes are known to a client that has had `had` bytes of that build's log. */
export function knownBytes({ length }: Buffer, { end }: LogPosition, had = 0): number {
  return Math.max(0, Math.min(length, length - end + had));
}

/** Someone who receives a build's log and its progress. Nothing ever waits for a subscriber. */
export interface BuildSubscriber {
  log(bytes: Buffer, position: LogPosition): void;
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
  #replayEnd: LogPosition;
  #replayRoom: number;

  /** One who subscribes late gets the first `replayBytes` of the log. */
  constructor(
    public position: LogPosition,
    replayBytes: number,
    readonly onLog?: (bytes: Buffer) => void,
  ) {
    this.#replayEnd = position;
    this.#replayRoom = replayBytes;
  }

  add(subscriber: BuildSubscriber): void {
    this.#subscribers.add(subscriber);
    for (const start of this.#activities.values()) subscriber.report(start);
    if (this.#replay.length > 0) subscriber.log(Buffer.concat(this.#replay), this.#replayEnd);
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
    this.position = { build: this.position.build, end: this.position.end + bytes.length };
    this.#replayRoom -= bytes.length;
    if (this.#replayRoom >= 0) {
      this.#replay.push(Buffer.from(bytes));
      this.#replayEnd = this.position;
    }
    for (const subscriber of this.#subscribers) subscriber.log(bytes, this.position);
  }
}
