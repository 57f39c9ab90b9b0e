import { statSync } from "node:fs";
import { connect, type Socket } from "node:net";
import { Frame, PROTOCOL, readFrames, writeFrame } from "./frames.ts";
import { encodeHello } from "./hello.ts";
import { VERSION } from "./paths.ts";

/**
 * The size of `sun_path` on macOS, less its terminator. Linux allows four more, and Node cuts a
 * longer name short.
 */
const MAX_SOCKET_PATH = process.platform === "linux" ? 107 : 103;
const GREETING_TIMEOUT_MS = 20_000;
const NOBODY_THERE = ["ENOENT", "ECONNREFUSED", "ECONNRESET", "EPIPE", "EAGAIN"];

export interface DialRequest {
  readonly service: string;
  readonly name?: string;
  readonly env?: NodeJS.ProcessEnv;
  /** Receives everything after the greeting. */
  onFrame(kind: number, payload: Buffer): void;
}

export function checkSocketPath(path: string): void {
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH) {
    throw new Error(
      `the socket path ${path} is longer than ${MAX_SOCKET_PATH} bytes. Set DROVER_SOCKET ` +
        "to a shorter one",
    );
  }
}

/** A hook sends its environment, so it talks only to a scheduler of its own user. */
export function checkSocketOwner(path: string): void {
  const owner = statSync(path, { throwIfNoEntry: false })?.uid;
  if (owner !== undefined && owner !== process.geteuid?.()) {
    throw new Error(
      `${path} belongs to another user (uid ${owner}). Set DROVER_SOCKET to a place of your own`,
    );
  }
}

/**
 * Calls the scheduler. Returns nothing if none is listening, or if the one that was has just
 * given up its socket.
 */
export function dial(
  path: string,
  { service, name = "", env = {}, onFrame }: DialRequest,
): Promise<Socket | undefined> {
  checkSocketPath(path);
  return new Promise((resolve, reject) => {
    const socket = connect(path);
    const hello = {
      protocol: PROTOCOL,
      version: VERSION,
      service,
      relay: "node",
      parentPid: process.ppid,
      name,
      env,
    };
    writeFrame(socket, Frame.Hello, encodeHello(hello));
    socket.setTimeout(GREETING_TIMEOUT_MS, () =>
      socket.destroy(new Error(`the scheduler at ${path} does not answer`)),
    );
    socket.on(
      "error",
      (error: NodeJS.ErrnoException) => NOBODY_THERE.includes(error.code ?? "") || reject(error),
    );
    socket.on("close", () => resolve(undefined));
    readFrames(socket, (kind, payload) => {
      if (kind === Frame.Refused) socket.destroy(new Error(payload.toString()));
      else if (kind === Frame.Ready) resolve(socket.setTimeout(0));
      else onFrame(kind, payload);
    });
  });
}
