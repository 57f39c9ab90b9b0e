import type { Readable, Writable } from "node:stream";
import { stripVTControlCharacters } from "node:util";
import { type Clock, startWatchdog, type Timer, waitAtMost } from "../time/index.ts";
import { EndOfStreamError, WireError, WireReader } from "./wire/read.ts";

/** How much of a dead process's last output goes into the error. */
const STDERR_TAIL_BYTES = 2000;
/**
 * A process that closed its output normally exits at once, and its error message comes with the
 * exit.
 */
const EXIT_WAIT_MS = 1000;
const SEND_BUFFER_BYTES = 1024 * 1024;
/** Our buffer and SSH's window. */
const HIDDEN_BYTES = 3 * SEND_BUFFER_BYTES;

/**
 * The streams of a running `nix-store --serve` or `nix-daemon --stdio`, here or on another host.
 */
export interface Pipes {
  readonly stdin: Writable;
  readonly stdout: Readable;
  readonly stderr: Readable;
  /** Resolves, once its output has ended, to how the process ended, such as "exit code 1". */
  readonly ended: Promise<string>;
  /** Known once it has ended, unless it was killed or its connection was lost. */
  exitCode(): number | undefined;
  close(): void;
  /**
   * While this is true, the process is out of reach, and somebody else decides how long to wait.
   */
  readonly reconnecting?: boolean;
  /** Resolves once all that the process has so far written to stderr has been passed on. */
  flushStderr?(): Promise<void>;
  /** Counts what has moved behind a filter, whose own streams may be still for a long time. */
  movedBytes?(): number;
}

export interface ConnectionOptions {
  /** Names the store in errors. */
  readonly peer: string;
  /** How long the peer may keep us waiting, outside a build, without a byte moving. */
  readonly stallMs: number;
  readonly clock: Clock;
}

/** `refused`: the store answered with an error of its own. */
export type StoreErrorKind = "refused" | "lost" | "stalled" | "garbled";

export class StoreError extends Error {
  readonly peer: string;
  readonly kind: StoreErrorKind;

  /** That of a process that has ended unexpectedly. */
  readonly exitCode: number | undefined;

  constructor(
    peer: string,
    kind: StoreErrorKind,
    message: string,
    details: { cause?: Error; exitCode?: number } = {},
  ) {
    super(stripVTControlCharacters(message), { cause: details.cause });
    this.exitCode = details.exitCode;
    this.peer = peer;
    this.kind = kind;
  }
}

/**
 * What both protocols need from a peer that may die or freeze at any moment: no wait outlives it.
 */
export class Connection {
  readonly peer: string;
  readonly reader: WireReader;
  readonly stderr: Readable;
  /** False once the session's state would surprise the next user. */
  reusable = true;
  /** Set while a build's log comes on stderr. */
  stderrIsLog = false;
  /** Sent last, to a peer that would otherwise take our leaving for a lost link. */
  farewell: Buffer | undefined;
  readonly pipes: Pipes;
  readonly #clock: Clock;
  readonly #watchdog: Timer;
  readonly #blockedWrites = new Set<() => void>();
  #closed: Error | undefined;
  #drains = 0;
  /** Bulk bytes sent since `settled`. */
  #unanswered = 0;
  #timeoutSuspended = false;
  #stderrTail: Buffer = Buffer.alloc(0);

  constructor(pipes: Pipes, { peer, stallMs, clock }: ConnectionOptions) {
    this.#clock = clock;
    this.peer = peer;
    this.pipes = pipes;
    this.reader = new WireReader(pipes.stdout);
    this.stderr = pipes.stderr;
    this.#watchdog = this.#watchForStall(stallMs);
    pipes.stderr.on("data", (chunk: Buffer) => {
      this.#stderrTail = Buffer.concat([this.#stderrTail, chunk]).subarray(-STDERR_TAIL_BYTES);
    });
    pipes.stdin.on("drain", () => {
      this.#drains++;
      this.#releaseWrites();
    });
    // The reader meets the same failure, with a better explanation.
    pipes.stdin.on("error", () => {});
    void pipes.ended.then(() => this.#hangUp(new EndOfStreamError()));
  }

  get open(): boolean {
    return this.#closed === undefined;
  }

  /** Resolves once the process is gone. */
  get ended(): Promise<unknown> {
    return this.pipes.ended;
  }

  /**
   * Sends a request without waiting, so that its replies can be read while it is still going out.
   */
  post(bytes: Buffer): void {
    if (this.open) this.pipes.stdin.write(bytes);
  }

  /** Sends bulk data with back-pressure. */
  async send(...chunks: Buffer[]): Promise<void> {
    if (this.#closed) throw this.#closed;
    const { stdin } = this.pipes;
    // One system call for all that arrives in this turn of the event loop costs far less than one
    // per chunk.
    if (!stdin.writableCorked) {
      stdin.cork();
      setImmediate(() => stdin.uncork());
    }
    for (const chunk of chunks) {
      this.#unanswered += chunk.length;
      stdin.write(chunk);
    }
    if (stdin.writableNeedDrain && stdin.writableLength > SEND_BUFFER_BYTES) {
      await new Promise<void>((resolve) => this.#blockedWrites.add(resolve));
    }
  }

  /** The peer has answered for everything sent. */
  settled(): void {
    this.#unanswered = 0;
  }

  /** Runs one operation. A failure leaves replies unread, so it ends the session. */
  async exchange<T>(operation: () => Promise<T>): Promise<T> {
    try {
      return await operation();
    } catch (error) {
      throw await this.#explain(error as Error);
    }
  }

  /** `exchange` for an operation that yields its results. */
  async *stream<T>(operation: AsyncIterable<T>): AsyncGenerator<T> {
    try {
      yield* operation;
    } catch (error) {
      throw await this.#explain(error as Error);
    }
  }

  /** Waits for something that may rightly be silent for hours. */
  async withoutTimeout<T>(wait: () => Promise<T>): Promise<T> {
    this.#timeoutSuspended = true;
    try {
      return await wait();
    } finally {
      this.#timeoutSuspended = false;
    }
  }

  /**
   * Drops what stderr has said so far, so that an old build log is not quoted as the cause of a
   * later failure.
   */
  forgetStderr(): void {
    this.#stderrTail = Buffer.alloc(0);
  }

  /** Ends the process. Whatever is waiting on it fails with `reason`. */
  close(reason: Error = new StoreError(this.peer, "lost", "the session was closed")): void {
    this.reader.abort(reason);
    this.#hangUp(reason);
  }

  /**
   * Closes an idle session, and gives the process a moment to exit, which releases its temporary
   * roots.
   */
  async end(): Promise<void> {
    this.close();
    await waitAtMost(this.#clock, EXIT_WAIT_MS, this.ended);
  }

  #hangUp(reason: Error): void {
    if (this.#closed) return;
    if (this.farewell) this.post(this.farewell);
    this.#closed = reason;
    this.#watchdog.cancel();
    this.#releaseWrites();
    this.pipes.close();
  }

  #releaseWrites(): void {
    for (const release of this.#blockedWrites) release();
    this.#blockedWrites.clear();
  }

  async #explain(error: Error): Promise<Error> {
    let explained = error;
    if (error instanceof WireError)
      explained = new StoreError(this.peer, "garbled", error.message, { cause: error });
    else if (error instanceof EndOfStreamError) {
      const message = await this.#describeExit();
      explained = new StoreError(this.peer, "lost", message, { exitCode: this.pipes.exitCode() });
    }
    this.close(explained);
    return explained;
  }

  async #describeExit(): Promise<string> {
    const ending = (await waitAtMost(this.#clock, EXIT_WAIT_MS, this.pipes.ended)) ?? "it hung up";
    const lastLines = this.#stderrTail
      .toString()
      .trim()
      .split(/\s*\n\s*/)
      .slice(-4);
    const said = lastLines.join(" ");
    const stopped = `Nix stopped answering (${ending})`;
    if (!said) return stopped;
    // A log may hold secrets, so it is quoted in Nix's words, which `withoutLogTail` knows.
    if (this.stderrIsLog) return `${stopped}; last ${lastLines.length} log lines: ${said}`;
    return `${said} (${ending})`;
  }

  #watchForStall(stallMs: number): Timer {
    return startWatchdog(this.#clock, {
      limitMs: stallMs,
      progress: () => this.reader.received + this.#drains + (this.pipes.movedBytes?.() ?? 0),
      allowance: () => {
        const waiting = this.reader.waiting || this.#blockedWrites.size > 0;
        if (!waiting || this.#timeoutSuspended || this.pipes.reconnecting) return 0;
        // What has gone into buffers moves on unseen, so each full one earns the peer more time.
        return 1 + Math.floor(Math.min(this.#unanswered, HIDDEN_BYTES) / SEND_BUFFER_BYTES);
      },
      onStall: (stalledMs) =>
        this.close(new StoreError(this.peer, "stalled", `no progress for ${stalledMs / 1000} s`)),
    });
  }
}
