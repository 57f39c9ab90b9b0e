import { randomUUID } from "node:crypto";
import { constants } from "node:fs";
import { appendFile, mkdir, rename, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";
import { gzip } from "node:zlib";
import type { DirectoryLimit } from "./directory-limit.ts";

const compress = promisify(gzip);

/**
 * Owns a gzip file under a temporary name. Each block is a gzip member of its own, so a running
 * build holds neither a descriptor nor a compressor. Nothing is synced, since that is slow.
 */
export class UnfinishedFile {
  readonly path: string;
  #written: Promise<void> = Promise.resolve();
  #bytes = 0;

  constructor(
    readonly directory: string,
    readonly limit: DirectoryLimit,
  ) {
    this.path = join(directory, `.unfinished-${randomUUID()}`);
  }

  /** After a failure the further blocks are dropped, and `moveTo` rejects. */
  append(block: Buffer): void {
    this.#written = this.#written.then(() => this.#write(block));
    this.#written.catch(() => {});
  }

  async moveTo(path: string): Promise<void> {
    await this.#written;
    await rename(this.path, path);
    // A listing may miss a file while it is renamed, so it is counted under its new name.
    this.limit.add(this.#bytes);
  }

  async #write(block: Buffer): Promise<void> {
    const member = await compress(block);
    // Without O_CREAT, a file that was removed meanwhile does not come back without its start.
    const flag = constants.O_WRONLY | constants.O_APPEND;
    if (this.#bytes > 0) await appendFile(this.path, member, { flag });
    else await this.#create(member);
    this.#bytes += member.length;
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
