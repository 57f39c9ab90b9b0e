import { MAX_GET_BYTES } from "./object-store.ts";

/** Collects a stream, and destroys it if it is longer than `get` allows. */
export async function readSmallObject(
  stream: AsyncIterable<Buffer>,
  name: string,
): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of stream) {
    size += chunk.length;
    if (size > MAX_GET_BYTES) throw new Error(`${name} is larger than ${MAX_GET_BYTES >> 20} MiB`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
