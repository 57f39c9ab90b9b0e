import {
  ActivityType,
  encodeLogEvent,
  type LogEvent,
  ResultType,
  Verbosity,
} from "../nix/index.ts";
import type { RelayConnection } from "../relay/index.ts";
import type { BuildSubscriber } from "../scheduler/index.ts";

/** Far above the numbers that the scheduler gives its own activities. */
export const OWN_ACTIVITY = 2 ** 48;
/** A longer line is passed on in pieces. */
const MAX_LINE = 1024 * 1024;

/** Owns the activities that one request has started in a client's Nix. */
export class ActivityStream {
  readonly #open = new Set<number>();

  constructor(readonly relay: Pick<RelayConnection, "write" | "writeLog">) {}

  /** Nix aborts on a result for an activity that it does not know, so those are dropped. */
  report(event: LogEvent): void {
    if (event.action === "stop") {
      if (this.#open.delete(event.id)) this.relay.write(1, encodeLogEvent(event));
    } else if (event.action !== "result" || this.#open.has(event.id)) {
      const sent = this.relay.writeLog(1, encodeLogEvent(event));
      if (sent && event.action === "start") this.#open.add(event.id);
    }
  }

  lines(id: number, lines: readonly string[]): void {
    const encode = (line: string): Buffer =>
      encodeLogEvent({ action: "result", id, type: ResultType.BuildLogLine, fields: [line] });
    if (this.#open.has(id)) this.relay.writeLog(1, Buffer.concat(lines.map(encode)));
  }

  stopAll(): void {
    for (const id of [...this.#open].reverse()) this.report({ action: "stop", id });
  }
}

/** Sends one build's progress, and its log as whole lines under its latest build activity. */
export class WorkerLogWriter implements BuildSubscriber {
  readonly #decoder = new TextDecoder();
  #partial = "";
  #activity = 0;

  constructor(readonly stream: ActivityStream) {}

  report(event: LogEvent): void {
    if (event.action === "start" && event.type === ActivityType.Build) this.#activity = event.id;
    if (event.action === "stop" && event.id === this.#activity) this.flush();
    this.stream.report(event);
  }

  log(bytes: Buffer): void {
    const lines = (this.#partial + this.#decoder.decode(bytes, { stream: true })).split("\n");
    this.#partial = (lines.at(-1) as string).length > MAX_LINE ? "" : (lines.pop() as string);
    this.stream.lines(this.#activity, lines);
  }

  flush(): void {
    if (this.#partial) this.stream.lines(this.#activity, [this.#partial]);
    this.#partial = "";
  }
}

/** An activity that Nix's progress bar counts, and that it prints nothing for. */
export function silentActivity(type: number, fields: readonly (string | number)[] = []): LogEvent {
  return { action: "start", id: OWN_ACTIVITY, level: Verbosity.Chatty, type, text: "", fields };
}
