import { lstat, readdir, rm } from "node:fs/promises";
import { join } from "node:path";

/** A file takes whole blocks of the disk. Counting them also bounds the number of files. */
const DISK_BLOCK_BYTES = 4096;
/** Removing more than needed keeps the listings of a full directory far apart. */
const TRIMMED_SHARE = 0.9;

interface StoredFile {
  readonly name: string;
  readonly bytes: number;
  readonly modifiedAt: number;
}

const onDisk = (bytes: number): number =>
  Math.max(1, Math.ceil(bytes / DISK_BLOCK_BYTES)) * DISK_BLOCK_BYTES;

/**
 * Keeps a directory within a size by removing its oldest files in the background. It holds only a
 * running total, and lists the directory after the first write and whenever that total is too high.
 * So it also finds what an earlier scheduler wrote or left unfinished.
 */
export class DirectoryLimit {
  /** As of the last listing, or nothing before the first. */
  #listedBytes: number | undefined;
  /** Since the last listing began. A replaced file counts twice until the next one. */
  #addedBytes = 0;
  #trimming: Promise<void> | undefined;

  constructor(
    readonly directory: string,
    readonly maxSize: () => number,
    readonly onFailure: (reason: string) => void,
    /** Such a file counts towards the size, but is never removed. */
    readonly isInUse: (name: string) => boolean = () => false,
  ) {}

  add(bytes: number): void {
    this.#addedBytes += onDisk(bytes);
    this.#enforce();
  }

  #enforce(): void {
    if (this.#trimming || this.maxSize() === 0) return;
    if ((this.#listedBytes ?? Infinity) + this.#addedBytes <= this.maxSize()) return;
    this.#addedBytes = 0;
    this.#trimming = this.#trim()
      .catch((error: NodeJS.ErrnoException) => {
        if (error.code !== "ENOENT") this.onFailure(error.message);
        return 0;
      })
      .then((bytes) => {
        this.#listedBytes = bytes;
        this.#trimming = undefined;
        // Files in use may keep the total too high, and another listing would not change that.
        if (this.#addedBytes > 0) this.#enforce();
      });
  }

  async trimmed(): Promise<void> {
    while (this.#trimming) await this.#trimming;
  }

  /** Returns the size of what is left. */
  async #trim(): Promise<number> {
    const maxSize = this.maxSize();
    const files = await this.#list();
    let total = files.reduce((sum, { bytes }) => sum + bytes, 0);
    for (const { name, bytes } of files.sort((a, b) => a.modifiedAt - b.modifiedAt)) {
      if (total <= maxSize * TRIMMED_SHARE) break;
      if (this.isInUse(name)) continue;
      await rm(join(this.directory, name), { force: true });
      total -= bytes;
    }
    return total;
  }

  /** It asks for one file at a time, which leaves Node's other I/O threads to the builds. */
  async #list(): Promise<StoredFile[]> {
    const files: StoredFile[] = [];
    for (const name of await readdir(this.directory)) {
      const stats = await lstat(join(this.directory, name)).catch(() => undefined);
      if (stats?.isFile())
        files.push({ name, bytes: onDisk(stats.size), modifiedAt: stats.mtimeMs });
    }
    return files;
  }
}
