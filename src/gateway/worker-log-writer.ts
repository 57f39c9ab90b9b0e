import {
  ActivityType,
  encodeLogEvent,
  type LogEvent,
  nixSays,
  ResultType,
  type StorePath,
  Verbosity,
} from "../nix/index.ts";
import { type BuildSubscriber, printable } from "../scheduler/index.ts";
import type { GatewaySession } from "./gateway-session.ts";

/** Far above the numbers that the scheduler gives its own activities. */
const LOG_ACTIVITY = 2 ** 48;
/** A longer line is passed on in pieces. */
const MAX_LINE = 1024 * 1024;
const TAIL = { lines: 25, width: 2000 };

/**
 * Sends a build's log and progress as the worker protocol's stream of activities, which carries
 * whole lines.
 */
export class WorkerLogWriter implements BuildSubscriber {
  readonly #decoder = new TextDecoder();
  #partial = "";
  #tail: string[] = [];

  constructor(
    readonly session: GatewaySession,
    drvPath: StorePath,
  ) {
    this.report({
      action: "start",
      id: LOG_ACTIVITY,
      level: Verbosity.Chatty,
      type: ActivityType.Build,
      text: "",
      fields: [drvPath, "", 1, 1],
    });
  }

  report(event: LogEvent): void {
    void this.session.send(encodeLogEvent(event));
  }

  log(bytes: Buffer): Promise<void> | void {
    const lines = (this.#partial + this.#decoder.decode(bytes, { stream: true })).split("\n");
    this.#partial = (lines.at(-1) as string).length > MAX_LINE ? "" : (lines.pop() as string);
    this.#tail = [...this.#tail, ...lines.slice(-TAIL.lines)].slice(-TAIL.lines);
    return this.session.send(Buffer.concat(lines.map(encodeLine)));
  }

  /**
   * Over this protocol Nix shows no log tail of its own, and expects one in the builder's
   * error message.
   */
  withTail(errorText: string): string {
    const lines = [...this.#tail, this.#partial]
      .filter(Boolean)
      .map((line) => `\n> ${line.slice(0, TAIL.width)}`);
    if (!errorText || lines.length === 0 || nixSays("logTail", errorText)) return errorText;
    return `${errorText}\nlast ${lines.length} log lines:${printable(lines.join(""))}`;
  }

  end(): void {
    if (this.#partial) void this.session.send(encodeLine(this.#partial));
    this.report({ action: "stop", id: LOG_ACTIVITY });
  }
}

function encodeLine(line: string): Buffer {
  return encodeLogEvent({
    action: "result",
    id: LOG_ACTIVITY,
    type: ResultType.BuildLogLine,
    fields: [line],
  });
}
