import { writeSync } from "node:fs";
import { Frame } from "./frames.ts";

// What relay.c does once the scheduler is ready.

export function applyFrame(kind: number, payload: Buffer): void {
  if (kind === Frame.Exit) process.exit(payload.readUInt8(0));
  writeAll(kind, payload);
}

/**
 * Blocks, which keeps the descriptors in order and holds the scheduler back while the reader is
 * slow.
 */
export function writeAll(fd: number, bytes: Buffer): void {
  for (let at = 0; at < bytes.length; ) {
    try {
      at += writeSync(fd, bytes, at);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "EAGAIN") process.exit(1);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
    }
  }
}
