// A stored log is a series of gzip members, so `zcat` reads it. Each member's header has an extra
// field that says which bytes of the log it holds, so a reader can go straight to any of them.
import type { FileHandle } from "node:fs/promises";
import { promisify } from "node:util";
import { gunzip, gzipSync } from "node:zlib";

const decompress = promisify(gunzip);
/** Fast enough to keep up with a builder that floods its log. */
const LEVEL = 3;
const PLAIN_HEADER_BYTES = 10;
/** A gzip header with the flag FEXTRA, 24 extra bytes, and in them a field "DR" of 20 bytes. */
const PREFIX = Buffer.from([0x1f, 0x8b, 8, 4, 0, 0, 0, 0, 0, 3, 24, 0, 0x44, 0x52, 20, 0]);
const Offset = { storedBytes: 16, length: 20, start: 24, startedAt: 30 } as const;
const HEADER_BYTES = 36;

/** Some consecutive bytes of a log. `start` counts all that the build printed before them. */
export interface LogPart {
  readonly start: number;
  readonly bytes: Buffer;
  /** Set if the bytes are Drover's notice that it has left some out, and so take up no offsets. */
  readonly isNotice?: boolean;
}

/** Where a part lies in the log and in the file. */
export interface Block {
  readonly start: number;
  readonly length: number;
  readonly position: number;
  readonly storedBytes: number;
}

export const lengthOf = ({ bytes, isNotice }: LogPart): number => (isNotice ? 0 : bytes.length);

/**
 * `startedAt` is the time at which the log's build was submitted. A block takes about a
 * millisecond. In another thread it would fall behind a builder that floods its log, which would
 * then fill memory.
 */
export function encodeBlock(part: LogPart, startedAt: number): Buffer {
  const body = gzipSync(part.bytes, { level: LEVEL }).subarray(PLAIN_HEADER_BYTES);
  const member = Buffer.concat([PREFIX, Buffer.alloc(HEADER_BYTES - PREFIX.length), body]);
  member.writeUInt32LE(member.length, Offset.storedBytes);
  member.writeUInt32LE(lengthOf(part), Offset.length);
  member.writeUIntLE(part.start, Offset.start, 6);
  member.writeUIntLE(Math.floor(startedAt), Offset.startedAt, 6);
  return member;
}

/** Reads only the headers. It throws if the file is empty, cut short or not of this format. */
export async function listBlocks(
  file: FileHandle,
  fileBytes: number,
): Promise<{ blocks: Block[]; startedAt: number }> {
  const blocks: Block[] = [];
  const header = Buffer.alloc(HEADER_BYTES);
  let position = 0;
  do {
    const { bytesRead } = await file.read(header, 0, HEADER_BYTES, position);
    const storedBytes = header.readUInt32LE(Offset.storedBytes);
    const isHeader = bytesRead === HEADER_BYTES && header.subarray(0, PREFIX.length).equals(PREFIX);
    if (!isHeader || storedBytes <= HEADER_BYTES || position + storedBytes > fileBytes)
      throw new Error("the file is damaged");
    const start = header.readUIntLE(Offset.start, 6);
    blocks.push({ start, length: header.readUInt32LE(Offset.length), position, storedBytes });
    position += storedBytes;
  } while (position < fileBytes);
  return { blocks, startedAt: header.readUIntLE(Offset.startedAt, 6) };
}

export async function readBlock(file: FileHandle, block: Block): Promise<Buffer> {
  const member = Buffer.alloc(block.storedBytes);
  await file.read(member, 0, member.length, block.position);
  return decompress(member, { maxOutputLength: block.length, chunkSize: 64 * 1024 });
}
