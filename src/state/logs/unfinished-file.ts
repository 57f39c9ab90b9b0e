import { randomUUID } from "node:crypto";
import { constants } from "node:fs";
import { appendFile, mkdir, open, rename, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { isOtherLiveProcess } from "../process-alive.ts";
import type { DirectoryLimit } from "./directory-limit.ts";
import { type Block, encodeBlock, type LogPart, lengthOf, readBlock } from "./gzip-blocks.ts";
import type { Extent } from "./log-slice.ts";

/** A scheduler that is stopping shares the directory with its successor. */
export function isWrittenByOtherProcess(name: string): boolean {
  const pid = /^\.unfinished-(\d+)\./.exec(name)?.[1];
  return pid !== undefined && isOtherLiveProcess(Number(pid));
}

/**
 * Owns a log's file while it has a temporary name. Each block is compressed by itself, so a running
 * build holds neither a descriptor nor a compressor. Nothing is synced, since that is slow.
 */
export class UnfinishedFile {
  readonly path: string;
  /** Everything that has been appended. Reading an extent waits until it is on disk. */
  readonly extents: Extent[] = [];
  #written: Promise<unknown> = Promise.resolve();
  #bytes = 0;

  constructor(
    readonly directory: string,
    readonly limit: DirectoryLimit,
    readonly startedAt: number,
  ) {
    this.path = join(directory, `.unfinished-${process.pid}.${randomUUID()}`);
  }

  /** After a failure the further parts are dropped, and `moveTo` rejects. */
  append(part: LogPart): void {
    const { start } = part;
    const length = lengthOf(part);
    const member = encodeBlock(part, this.startedAt);
    const block = this.#written.then(() => this.#write(member, start, length));
    block.catch(() => {});
    this.#written = block;
    this.extents.push(this.#extentOf(start, length, block));
  }

  async moveTo(path: string): Promise<void> {
    await this.#written;
    await rename(this.path, path);
    // A listing may miss a file while it is renamed, so it is counted again under its new name.
    this.limit.add(this.#bytes);
  }

  /** A method of its own, so that the closure does not keep the part's bytes in memory. */
  #extentOf(start: number, length: number, written: Promise<Block>): Extent {
    const read = async (): Promise<Buffer> => {
      const block = await written;
      const file = await open(this.path, "r");
      return readBlock(file, block).finally(() => file.close());
    };
    return { start, length, read };
  }

  async #write(member: Buffer, start: number, length: number): Promise<Block> {
    const position = this.#bytes;
    if (position === 0) await this.#create(member);
    else {
      // Without O_CREAT, a file that was removed meanwhile does not come back without its start.
      await appendFile(this.path, member, { flag: constants.O_WRONLY | constants.O_APPEND });
      this.limit.add(member.length);
    }
    this.#bytes += member.length;
    return { start, length, position, storedBytes: member.length };
  }

  async #create(member: Buffer): Promise<void> {
    try {
      await writeFile(this.path, member, { mode: 0o600 });
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "ENOENT") throw error;
      await mkdir(this.directory, { recursive: true, mode: 0o700 });
      await writeFile(this.path, member, { mode: 0o600 });
    }
  }
}
