import type { Socket } from "node:net";
import { Readable } from "node:stream";
import { Frame, readFrames, writeData, writeFrame } from "./frames.ts";
import { decodeHello, type Hello } from "./hello.ts";

/** A relay, seen from the scheduler: the descriptors of a process that is somewhere else. */
export class RelayConnection {
  readonly hello: Hello;
  /** Its standard input. */
  readonly input: Readable;
  /** Aborted once the process is gone. */
  readonly gone: AbortSignal;
  readonly #socket: Socket;
  #drained: Promise<void> | undefined;

  private constructor(socket: Socket, hello: Hello) {
    const controller = new AbortController();
    this.hello = hello;
    this.input = new Readable({ read: () => socket.resume() });
    this.gone = controller.signal;
    this.#socket = socket;
    socket.on("close", () => {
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

  /** Returns a promise if the process is not keeping up. */
  write(fd: 1 | 2 | 4, bytes: Buffer): Promise<void> | void {
    const socket = this.#socket;
    if (!socket.writable) return;
    writeData(socket, fd, bytes);
    if (!socket.writableNeedDrain) return;
    this.#drained ??= new Promise((resolve) => {
      const done = (): void => {
        socket.off("drain", done).off("close", done);
        this.#drained = undefined;
        resolve();
      };
      socket.on("drain", done).on("close", done);
    });
    return this.#drained;
  }

  /** Does nothing if the relay cannot. */
  raiseParentFileLimit(): void {
    const { relay, fileLimit } = this.hello;
    if (relay === "native" && fileLimit && this.#socket.writable)
      writeFrame(this.#socket, Frame.RaiseFileLimit);
  }

  exit(code: number): void {
    if (this.#socket.writable) writeFrame(this.#socket, Frame.Exit, Buffer.of(code));
    this.hangUp();
  }

  hangUp(): void {
    this.#socket.destroySoon();
  }
}
