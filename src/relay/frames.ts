import type { Socket } from "node:net";

/** Changes only when an older relay could no longer be served. relay.c repeats it. */
export const PROTOCOL = "1";

/**
 * A frame is one byte of kind, a 32-bit little-endian length, and that many bytes.
 * Kinds 1, 2 and 4 are bytes for the relay to write to that descriptor.
 */
export const Frame = {
  /** From the relay: bytes of its standard input. An empty one is the end of it. */
  Input: 0,
  /** From the relay, first: NUL-terminated fields. See `Hello`. */
  Hello: 0x48,
  Ready: 0x52,
  /** Instead of `Ready`: the reason. */
  Refused: 0x4e,
  /**
   * To a native relay that has reported its file limit: raise the soft limit of Nix to the hard
   * one.
   */
  RaiseFileLimit: 0x4c,
  /** To a relay that can resume: see checkpoint.ts. */
  Checkpoint: 0x43,
  /** One byte: the code that the relay exits with. */
  Exit: 0x58,
} as const;

/** The size of the native relay's buffer. */
const MAX_DATA = 64 * 1024;
/** A hello holds an environment, which Linux limits to a few megabytes. */
export const MAX_FRAME = 8 * 1024 * 1024;
const HEADER = 5;

/** As many frames of that kind as the bytes need, and at least one. */
export function encodeFrames(kind: number, bytes: Buffer, maxLength = MAX_DATA): Buffer {
  const parts: Buffer[] = [];
  for (let at = 0; at === 0 || at < bytes.length; at += maxLength) {
    const payload = bytes.subarray(at, at + maxLength);
    const header = Buffer.allocUnsafe(HEADER);
    header.writeUInt32LE(payload.length, header.writeUInt8(kind));
    parts.push(header, payload);
  }
  return Buffer.concat(parts);
}

export function writeFrame(socket: Socket, kind: number, payload: Buffer = Buffer.alloc(0)): void {
  writeCorked(socket, encodeFrames(kind, payload, MAX_FRAME));
}

export function writeCorked(socket: Socket, frames: Buffer): void {
  // Frames that are written together wake the other side once.
  if (!socket.writableCorked) {
    socket.cork();
    process.nextTick(() => socket.uncork());
  }
  socket.write(frames);
}

export function writeData(socket: Socket, kind: number, bytes: Buffer): void {
  if (bytes.length > 0) writeCorked(socket, encodeFrames(kind, bytes));
}

export function readFrames(socket: Socket, onFrame: (kind: number, payload: Buffer) => void): void {
  let pending: Buffer = Buffer.alloc(0);
  socket.on("data", (chunk: Buffer) => {
    pending = pending.length === 0 ? chunk : Buffer.concat([pending, chunk]);
    while (pending.length >= HEADER && !socket.destroyed) {
      const end = HEADER + pending.readUInt32LE(1);
      if (end > MAX_FRAME) socket.destroy();
      if (end > pending.length) return;
      const frame = pending.subarray(0, end);
      pending = pending.subarray(end);
      onFrame(frame.readUInt8(0), frame.subarray(HEADER));
    }
  });
}
