import { type LogEvent, LogGuard, Verbosity } from "../nix/index.ts";
import type { Checkpoint, Notes, RelayConnection } from "../relay/index.ts";
import {
  type BuildSubscriber,
  knownBytes,
  type LogPosition,
  printable,
} from "../scheduler/index.ts";
import type { OfferReply } from "./protocol.ts";

const [REPLIES, BUILD_LOG] = [2, 4] as const;
/** A pipe holds 16 pages, which is 1 MiB where pages are largest. */
const PIPE_BYTES = process.arch === "x64" ? 64 * 1024 : 1024 * 1024;
/** How much Nix reads from each pipe per turn. */
const NIX_READ_BYTES = 4096;

/** Everything that one hook says to Nix. */
export class HookWriter implements BuildSubscriber {
  readonly #guard = new LogGuard();
  #unflushedBytes = 0;
  #toldOfGap = false;
  /** How much of which build's log Nix has had from earlier schedulers. */
  readonly #had: Notes;

  constructor(readonly relay: RelayConnection) {
    this.#had = relay.notes?.request ?? {};
  }

  reply(reply: Exclude<OfferReply, "accept">): void {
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

  log(bytes: Buffer, position: LogPosition): void {
    const { build, end } = position;
    const known = knownBytes(bytes, position, Number(this.#had[build] ?? 0));
    this.#guard.pass(bytes.subarray(0, known));
    this.#writeLog(this.#guard.pass(bytes.subarray(known)), { request: { [build]: end } });
  }

  /** Nix stops reading the log as soon as the reply pipe ends. */
  end(code: number, errorText?: string): void {
    const rest = this.#guard.end();
    this.#writeLog(rest);
    this.#flushLog();
    if (errorText) this.message(Verbosity.Error, errorText);
    this.relay.exit(code);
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

  #writeLog(bytes: Buffer, checkpoint?: Checkpoint): void {
    this.#unflushedBytes += bytes.length;
    if (this.relay.writeLog(BUILD_LOG, bytes, checkpoint) || this.#toldOfGap) return;
    this.#toldOfGap = true;
    this.message(
      Verbosity.Warn,
      'Nix is too far behind, and misses log lines. "drover log" has them',
    );
  }

  /**
   * Nix applies this to its own build activity. Phases come only from builders whose logs come in
   * whole lines.
   */
  setPhase(phase: string): void {
    this.#writeLog(Buffer.from(`@nix ${JSON.stringify({ action: "setPhase", phase })}\n`));
  }

  #say(line: string): void {
    this.relay.write(REPLIES, Buffer.from(`${line}\n`));
  }
}
