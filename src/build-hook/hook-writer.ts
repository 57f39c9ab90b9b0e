import { type LogEvent, LogGuard, Verbosity } from "../nix/index.ts";
import type { RelayConnection } from "../relay/index.ts";
import { type BuildSubscriber, printable } from "../scheduler/index.ts";
import type { Reply } from "./protocol.ts";

const [REPLIES, BUILD_LOG] = [2, 4] as const;
/** A pipe holds 16 pages, which is 1 MiB where pages are largest. */
const PIPE_BYTES = process.arch === "x64" ? 64 * 1024 : 1024 * 1024;
/** How much Nix reads from each pipe per turn. */
const NIX_READ_BYTES = 4096;

/** Everything that one hook says to Nix. */
export class HookWriter implements BuildSubscriber {
  readonly #relay: RelayConnection;
  readonly #guard = new LogGuard();
  #unflushedBytes = 0;

  constructor(relay: RelayConnection) {
    this.#relay = relay;
  }

  reply(reply: Exclude<Reply, "accept">): void {
    this.#say(`# ${reply}`);
  }

  accept(machine: string): void {
    this.#say(`# accept\n${printable(machine)}`);
  }

  report(event: LogEvent): void {
    this.#flushLog();
    this.#say(`@nix ${JSON.stringify(event)}`);
  }

  message(level: number, text: string): void {
    this.report({ action: "msg", level, msg: `drover: ${printable(text)}` });
  }

  log(bytes: Buffer): Promise<void> | void {
    return this.#writeLog(this.#guard.pass(bytes));
  }

  /** Nix stops reading the log as soon as the reply pipe ends. */
  end(code: number, errorText?: string): void {
    const rest = this.#guard.end();
    if (rest.length > 0) void this.#writeLog(rest);
    this.#flushLog();
    if (errorText) this.message(Verbosity.Error, errorText);
    this.#relay.exit(code);
  }

  /**
   * Nix reads both pipes in turn and drops plain lines on the reply pipe, so filler at least as
   * long as the unread log makes it get to the end of the log before whatever comes next.
   */
  #flushLog(): void {
    if (this.#unflushedBytes > 0)
      this.#say(" ".repeat(Math.min(this.#unflushedBytes, PIPE_BYTES) + NIX_READ_BYTES));
    this.#unflushedBytes = 0;
  }

  #writeLog(bytes: Buffer): Promise<void> | void {
    this.#unflushedBytes += bytes.length;
    return this.#relay.write(BUILD_LOG, bytes);
  }

  /**
   * Nix applies this to its own build activity. Phases come only from builders whose logs come in
   * whole lines.
   */
  setPhase(phase: string): void {
    void this.#writeLog(Buffer.from(`@nix ${JSON.stringify({ action: "setPhase", phase })}\n`));
  }

  #say(line: string): void {
    void this.#relay.write(REPLIES, Buffer.from(`${line}\n`));
  }
}
