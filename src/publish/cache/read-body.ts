import { open } from "node:fs/promises";
import { type ObjectBody, sizeOf } from "./object-store.ts";

/** Large enough that calls cost little beside the copying, and small enough to hold dozens. */
const CHUNK_BYTES = 256 * 1024;

/** Yields the bytes from `start` up to `end`. Throws if a file has not the size that it should. */
export async function* readBody(
  body: ObjectBody,
  start = 0,
  end = sizeOf(body),
): AsyncGenerator<Buffer> {
  if (Buffer.isBuffer(body)) return yield body.subarray(start, end);
  const file = await open(body.file, "r");
  try {
    const { size } = await file.stat();
    if (size !== body.size) throw new Error(`${body.file} has ${size} bytes, not ${body.size}`);
    for (let position = start; position < end; ) {
      const chunk = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, end - position));
      const { bytesRead } = await file.read(chunk, 0, chunk.length, position);
      if (bytesRead === 0) throw new Error(`${body.file} was cut short while it was being read`);
      position += bytesRead;
      yield chunk.subarray(0, bytesRead);
    }
  } finally {
    await file.close();
  }
}
