import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { promisify } from "node:util";
import pLimit from "p-limit";
import type { ByteSink, Codec } from "./codec.ts";
import type { Spool } from "./spool.ts";

/** A NAR that fits one block of a disk gains nothing from compression. */
const TINY_BYTES = 4096;
const MAX_BLOCK_BYTES = 128 * 1024;
/** The magic number, and a descriptor for one segment whose size takes four bytes. */
const FRAME_START = Buffer.from("28b52ffda0", "hex");

interface Batch {
  readonly nars: Buffer[];
  readonly compressed: Promise<Buffer[]>;
}

/** zstd by the host's program. Small NARs that arrive together share one process. */
export class ZstdProgram implements Codec {
  readonly name = "zstd";
  readonly extension = ".zst";
  readonly #inTurn = pLimit(1);
  #next: Batch | undefined;

  constructor(readonly spool: Spool) {}

  async compress(nar: Buffer): Promise<Buffer> {
    if (nar.length <= TINY_BYTES) return storedFrame(nar);
    this.#next ??= this.#newBatch();
    const { nars, compressed } = this.#next;
    const index = nars.push(nar) - 1;
    return (await compressed)[index] as Buffer;
  }

  async stream(nar: AsyncIterable<Buffer>, sink: ByteSink): Promise<void> {
    const child = spawn("zstd", ["-q", "-c"]);
    await once(child, "spawn");
    const ended = Promise.all([once(child, "close"), text(child.stderr)]);
    const transfers = [pipeline(nar, child.stdin), sink(child.stdout)];
    let failure: Error | undefined;
    const fail = (error: Error): void => {
      failure ??= error;
      child.kill();
    };
    await Promise.all(transfers.map((transfer) => transfer.catch(fail)));
    const [[code, signal], said] = await ended;
    if (failure) throw failure;
    if (code !== 0) throw new Error(`zstd failed (${signal ?? code}): ${said.trim()}`);
  }

  #newBatch(): Batch {
    const nars: Buffer[] = [];
    const compressed = this.#inTurn(() => {
      this.#next = undefined;
      // With a full disk, small paths still go out, only larger.
      return this.#compressAll(nars).catch(() => nars.map(storedFrame));
    });
    return { nars, compressed };
  }

  #compressAll(nars: readonly Buffer[]): Promise<Buffer[]> {
    const bytes = nars.reduce((sum, { length }) => sum + 2 * length, 0);
    return this.spool.use(bytes, async (directory) => {
      const fileOf = (index: number): string => join(directory, String(index));
      const files = nars.map((_, index) => fileOf(index));
      await Promise.all(nars.map((nar, index) => writeFile(fileOf(index), nar)));
      await promisify(execFile)("zstd", ["-q", "--single-thread", "--", ...files]);
      return Promise.all(files.map((file) => readFile(`${file}.zst`)));
    });
  }
}

/** A zstd frame of raw blocks (RFC 8878), which any decoder reads. `data` is not empty. */
export function storedFrame(data: Buffer): Buffer {
  const size = Buffer.alloc(4);
  size.writeUInt32LE(data.length);
  const parts: Buffer[] = [FRAME_START, size];
  for (let start = 0; start < data.length; start += MAX_BLOCK_BYTES) {
    const block = data.subarray(start, start + MAX_BLOCK_BYTES);
    const isLast = start + block.length === data.length;
    const header = Buffer.alloc(3);
    header.writeUIntLE(block.length * 8 + Number(isLast), 0, 3);
    parts.push(header, block);
  }
  return Buffer.concat(parts);
}
