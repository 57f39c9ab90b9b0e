import { writeSync } from "node:fs";
import type { Socket } from "node:net";
import { Frame, writeData, writeFrame } from "./frames.ts";
import { socketPath } from "./places.ts";
import { dialOrStart } from "./self-start.ts";

/** The TypeScript twin of relay.c, which also starts the scheduler and explains what went wrong. */
export async function relayHook(): Promise<void> {
  try {
    const socket = await dialOrStart(socketPath(), { door: "hook", env: process.env, onFrame: obey });
    forwardInput(socket, () => tellNix(0, "the scheduler went away"));
  } catch (error) {
    tellNix(1, `not building remotely, because there is no scheduler: ${(error as Error).message}`);
    writeAll(2, Buffer.from("# decline-permanently\n"));
    // Nix takes an exit before it has read the reply for a crash.
    process.stdin.resume();
  }
}

function forwardInput(socket: Socket, onLost: () => void): void {
  const { stdin } = process;
  stdin.on("data", (bytes: Buffer) => {
    writeData(socket, Frame.Input, bytes);
    if (socket.writableNeedDrain) stdin.pause();
  });
  stdin.on("end", () => writeFrame(socket, Frame.Input));
  socket.on("drain", () => stdin.resume());
  socket.on("close", () => {
    onLost();
    process.exit(1);
  });
}

function obey(kind: number, payload: Buffer): void {
  if (kind === Frame.Exit) process.exit(payload.readUInt8(0));
  writeAll(kind, payload);
}

function tellNix(level: number, text: string): void {
  writeAll(2, Buffer.from(`\n@nix ${JSON.stringify({ action: "msg", level, msg: `drover: ${text}` })}\n`));
}

/** Blocks, which keeps the descriptors in order and holds the scheduler back while the reader is slow. */
function writeAll(fd: number, bytes: Buffer): void {
  for (let at = 0; at < bytes.length; ) {
    try {
      at += writeSync(fd, bytes, at);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "EAGAIN") process.exit(1);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
    }
  }
}
