import { type LogEvent, LogGuard, Verbosity } from "../nix/index.ts";
import type { Caller } from "../relay/index.ts";
import { type Audience, printable } from "../scheduler/index.ts";
import type { Reply } from "./protocol.ts";

const [REPLIES, BUILD_LOG] = [2, 4] as const;
/** A pipe holds 16 pages, which is 1 MiB where pages are largest. */
const PIPE_BYTES = process.arch === "x64" ? 64 * 1024 : 1024 * 1024;
/** How much Nix reads from each pipe per turn. */
const NIX_READ_BYTES = 4096;

/** Everything that one hook says to Nix. */
export class Voice implements Audience {
  announcedMachine: string | undefined;
  readonly #caller: Caller;
  readonly #guard = new LogGuard();
  #loggedBytes = 0;

  constructor(caller: Caller) {
    this.#caller = caller;
  }

  reply(reply: Exclude<Reply, "accept">): void {
    this.#say(`# ${reply}`);
  }

  accept(machine: string): void {
    this.announcedMachine = machine;
    this.#say(`# accept\n${printable(machine)}`);
  }

  tell(event: LogEvent): void {
    this.#say(`@nix ${JSON.stringify(event)}`);
  }

  message(level: number, text: string): void {
    this.tell({ action: "msg", level, msg: `drover: ${printable(text)}` });
  }

  log(bytes: Buffer): Promise<void> | void {
    this.#loggedBytes += bytes.length;
    return this.#caller.write(BUILD_LOG, this.#guard.pass(bytes));
  }

  /**
   * Nix stops reading the log as soon as the reply pipe ends. It reads both pipes in turn and drops plain lines on
   * the reply pipe, so filler at least as long as the unread log makes it get to the end of the log first.
   */
  end(code: number, complaint?: string): void {
    if (this.#loggedBytes > 0) {
      void this.#caller.write(BUILD_LOG, this.#guard.end());
      this.#say(" ".repeat(Math.min(this.#loggedBytes, PIPE_BYTES) + NIX_READ_BYTES));
    }
    if (complaint) this.message(Verbosity.Error, complaint);
    this.#caller.exit(code);
  }

  #say(line: string): void {
    void this.#caller.write(REPLIES, Buffer.from(`${line}\n`));
  }
}
