import type { Socket } from "node:net";
import { Readable } from "node:stream";
import type { Timer } from "../time/index.ts";
import { systemClock } from "../time/index.ts";
import { Backlog } from "./backlog.ts";
import { type Checkpoint, MAX_KEPT_INPUT, type ResumeNotes } from "./checkpoint.ts";
import { encodeFrames, Frame, MAX_FRAME, readFrames, writeCorked, writeFrame } from "./frames.ts";
import { decodeHello, type Hello } from "./hello.ts";

const GATHER_MS = 50;

/** A relay, seen from the scheduler: the descriptors of a process that is somewhere else. */
export class RelayConnection {
  readonly hello: Hello;
  /** Its standard input. */
  readonly input: Readable;
  /** Aborted once the process is gone. */
  readonly gone: AbortSignal;
  readonly #socket: Socket;
  readonly #backlog = new Backlog();
  #caughtUp: { promise: Promise<void>; resolve(): void } | undefined;
  #ending = false;
  #gathering: Timer | undefined;
  /** Bytes of input so far. */
  received = 0;
  #answered = 0;

  private constructor(socket: Socket, hello: Hello) {
    const controller = new AbortController();
    this.hello = hello;
    this.input = new Readable({ read: () => socket.resume() });
    this.gone = controller.signal;
    this.#socket = socket;
    socket.on("drain", () => this.#flush());
    socket.on("close", () => {
      this.#backlog.clear();
      this.#flush();
      controller.abort(new Error("the client went away"));
      this.input.destroy();
    });
  }

  /** Calls `onConnection` once the process has said who it is. */
  static listen(socket: Socket, onConnection: (relay: RelayConnection) => void): void {
    let relay: RelayConnection | undefined;
    socket.on("error", () => {});
    readFrames(socket, (kind, payload) => {
      if (relay && kind === Frame.Input) {
        relay.received += payload.length;
        if (
          !relay.input.readableEnded &&
          !relay.input.push(payload.length > 0 ? payload : null) &&
          payload.length > 0
        )
          socket.pause();
      } else if (!relay && kind === Frame.Hello) {
        relay = new RelayConnection(socket, decodeHello(payload));
        relay.input.on("error", () => socket.destroy());
        onConnection(relay);
      } else socket.destroy();
    });
  }

  accept(): void {
    writeFrame(this.#socket, Frame.Ready);
  }

  refuse(reason: string): void {
    writeFrame(this.#socket, Frame.Refused, Buffer.from(reason));
    this.hangUp();
  }

  /** What the checkpoints of earlier schedulers have said. It is absent if it takes none. */
  get notes(): ResumeNotes | undefined {
    const { notes } = this.hello;
    return notes === undefined
      ? undefined
      : { connection: {}, request: {}, ...JSON.parse(notes || "{}") };
  }

  /** How many bytes of its input belong to requests that have had no whole answer yet. */
  get unanswered(): number {
    return this.received - this.#answered;
  }

  /** Whether the gateway's relay could go on with another scheduler. */
  get canResume(): boolean {
    return this.hello.notes !== undefined && this.unanswered < MAX_KEPT_INPUT / 2;
  }

  write(fd: 1 | 2 | 4, bytes: Buffer, checkpoint?: Checkpoint): void {
    this.#answered = checkpoint?.answered ?? this.#answered;
    this.#send(this.#encode(fd, bytes, checkpoint), false);
    if (checkpoint?.answered !== undefined) this.#endGathering();
  }

  /** For a build's log, which is left out if the process is too far behind. Says if it was not. */
  writeLog(fd: 1 | 2 | 4, bytes: Buffer, checkpoint?: Checkpoint): boolean {
    return bytes.length === 0 || this.#send(this.#encode(fd, bytes, checkpoint), true);
  }

  /**
   * Lets what is written next wait a moment for more. Each write wakes the relay, sshd, ssh and
   * Nix, which costs more than the step of a graph whose progress it shows. An answer never waits.
   */
  gather(): void {
    if (this.#gathering || this.#isBehind) return;
    this.#socket.cork();
    this.#gathering = systemClock.after(GATHER_MS, () => this.#endGathering());
  }

  /** Returns a promise if the process is not keeping up. */
  caughtUp(): Promise<void> | undefined {
    if (!this.#isBehind) return undefined;
    if (this.#caughtUp) return this.#caughtUp.promise;
    let resolve = (): void => {};
    const promise = new Promise<void>((done) => (resolve = done));
    this.#caughtUp = { promise, resolve };
    return promise;
  }

  /** Does nothing if the relay cannot. */
  raiseParentFileLimit(): void {
    const { relay, fileLimit } = this.hello;
    if (relay === "native" && fileLimit)
      this.#send(encodeFrames(Frame.RaiseFileLimit, Buffer.alloc(0)), false);
  }

  /** The process exits once it has read all that was written. */
  exit(code: number): void {
    this.#send(encodeFrames(Frame.Exit, Buffer.of(code)), false);
    this.hangUp();
  }

  hangUp(): void {
    this.#ending = true;
    this.#endGathering();
    this.#flush();
  }

  /** For a process that is not reading. */
  destroy(): void {
    this.#socket.destroy();
  }

  get #isBehind(): boolean {
    return this.#socket.writable && (this.#socket.writableNeedDrain || !this.#backlog.isEmpty);
  }

  #encode(fd: number, bytes: Buffer, checkpoint: Checkpoint | undefined): Buffer {
    const data = bytes.length > 0 ? encodeFrames(fd, bytes) : bytes;
    const { notes, service } = this.hello;
    // A hook's relay passes bytes on at once, and only keeps the latest checkpoint.
    if (notes === undefined || !(checkpoint || service.startsWith("gateway"))) return data;
    const text = Buffer.from(JSON.stringify(checkpoint ?? {}));
    return Buffer.concat([data, encodeFrames(Frame.Checkpoint, text, MAX_FRAME)]);
  }

  #send(frames: Buffer, optional: boolean): boolean {
    if (frames.length === 0 || this.#ending || !this.#socket.writable) return true;
    if (this.#isBehind) return this.#backlog.push(frames, optional);
    writeCorked(this.#socket, frames);
    if (this.#socket.writableNeedDrain) this.#endGathering();
    return true;
  }

  #endGathering(): void {
    if (!this.#gathering) return;
    this.#gathering.cancel();
    this.#gathering = undefined;
    this.#socket.uncork();
  }

  #flush(): void {
    const socket = this.#socket;
    while (socket.writable && !socket.writableNeedDrain) {
      const bytes = this.#backlog.shift();
      if (!bytes) break;
      writeCorked(socket, bytes);
    }
    if (this.#ending && this.#backlog.isEmpty) socket.destroySoon();
    if (this.#isBehind) return;
    this.#caughtUp?.resolve();
    this.#caughtUp = undefined;
  }
}
