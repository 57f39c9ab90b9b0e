import {
  ActivityType,
  encodeLogEvent,
  type LogEvent,
  ResultType,
  Verbosity,
} from "../nix/index.ts";
import type { Checkpoint } from "../relay/index.ts";
import type { BuildSubscriber, LogPosition } from "../scheduler/index.ts";
import type { ClientLink } from "./client-link.ts";

/** Far above the numbers that the scheduler gives its own activities. */
export const OWN_ACTIVITY = 2 ** 48;
/** A longer line is passed on in pieces. */
const MAX_LINE = 1024 * 1024;

const ACTIVITY_NOTE = "activity ";

/** How events reach a client: on which of its descriptors, and as which bytes. */
export interface LogEncoding {
  readonly fd: 1 | 2;
  encode(event: LogEvent): Buffer;
}

/** Owns the activities that one request has started in a client's Nix. */
export class ActivityStream {
  readonly #open = new Set<number>();

  /** It first stops the activities that an earlier scheduler has left open. */
  constructor(
    readonly link: Pick<ClientLink, "relay" | "earlier" | "known">,
    readonly encoding: LogEncoding = { fd: 1, encode: encodeLogEvent },
  ) {
    for (const key of Object.keys(link.earlier))
      if (key.startsWith(ACTIVITY_NOTE)) this.#open.add(Number(key.slice(ACTIVITY_NOTE.length)));
    if (this.#open.size === 0) return;
    this.stopAll();
    const msg = "drover: the scheduler went away. Another one has taken this request over";
    this.report({ action: "msg", level: Verbosity.Warn, msg });
  }

  /** Nix aborts on a result for an activity that it does not know, so those are dropped. */
  report(event: LogEvent): void {
    const { relay } = this.link;
    const { fd, encode } = this.encoding;
    const bytes = encode(event);
    if (event.action !== "msg") relay.gather();
    if (event.action === "stop") {
      if (this.#open.delete(event.id))
        relay.write(fd, bytes, noting(ACTIVITY_NOTE + event.id, null));
    } else if (event.action === "start") {
      if (relay.writeLog(fd, bytes, noting(ACTIVITY_NOTE + event.id, 1))) this.#open.add(event.id);
    } else if (event.action === "msg" || this.#open.has(event.id)) relay.writeLog(fd, bytes);
  }

  /** `position` is where these lines end. */
  lines(id: number, lines: readonly string[], { build, end }: LogPosition): void {
    const { fd, encode } = this.encoding;
    const type = ResultType.BuildLogLine;
    const encoded = lines.map((line) => encode({ action: "result", id, type, fields: [line] }));
    if (this.#open.has(id))
      this.link.relay.writeLog(fd, Buffer.concat(encoded), noting(build, end));
  }

  stopAll(): void {
    for (const id of [...this.#open].reverse()) this.report({ action: "stop", id });
  }
}

/** Sends one build's progress, and its log as whole lines under its latest build activity. */
export class WorkerLogWriter implements BuildSubscriber {
  #partial: Buffer = Buffer.alloc(0);
  #position: LogPosition = { build: "", end: 0 };
  #activity = 0;

  /** `had` is how much of the log the client says that it has had. */
  constructor(
    readonly stream: ActivityStream,
    readonly had?: number,
  ) {}

  report(event: LogEvent): void {
    if (event.action === "start" && event.type === ActivityType.Build) this.#activity = event.id;
    if (event.action === "stop" && event.id === this.#activity) this.flush();
    this.stream.report(event);
  }

  log(bytes: Buffer, position: LogPosition): void {
    const fresh = bytes.subarray(this.stream.link.known(bytes, position, this.had));
    const all = Buffer.concat([this.#partial, fresh]);
    const end = all.lastIndexOf("\n");
    this.#partial = all.subarray(end + 1);
    this.#position = position;
    if (end >= 0) this.#send(all.toString("utf8", 0, end).split("\n"));
    if (this.#partial.length > MAX_LINE) this.flush();
  }

  flush(): void {
    const line = this.#partial.toString();
    this.#partial = Buffer.alloc(0);
    if (line) this.#send([line]);
  }

  #send(lines: readonly string[]): void {
    const { build, end } = this.#position;
    this.stream.lines(this.#activity, lines, { build, end: end - this.#partial.length });
  }
}

/** An activity that Nix's progress bar counts, and that it prints nothing for. */
export function silentActivity(type: number, fields: readonly (string | number)[] = []): LogEvent {
  return { action: "start", id: OWN_ACTIVITY, level: Verbosity.Chatty, type, text: "", fields };
}

/** For a literal with a key that it has never seen, V8 would make a new hidden class each time. */
function noting(key: string, value: number | null): Checkpoint {
  const request: Record<string, number | null> = Object.create(null);
  request[key] = value;
  return { request };
}
