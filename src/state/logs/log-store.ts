import { type FileHandle, open, rm } from "node:fs/promises";
import { basename, join } from "node:path";
import { pipeline, type Readable } from "node:stream";
import { createGunzip } from "node:zlib";
import { LRUCache } from "lru-cache";
import { DirectoryLimit } from "./directory-limit.ts";
import { listBlocks, readBlock } from "./gzip-blocks.ts";
import { LogBuffer } from "./log-buffer.ts";
import { type LogRange, type LogSlice, sliceOf } from "./log-slice.ts";
import { isWrittenByOtherProcess, UnfinishedFile } from "./unfinished-file.ts";

/** The name carries the format's version. Format 1 is one file of gzip blocks per derivation. */
const DIRECTORY = "logs-v1";
/** Of one log, before compression. It also bounds what can wait in memory for a slow disk. */
const MAX_LOG_BYTES = 128 * 1024 ** 2;
/** One log gets at most this part of the whole, so that it cannot push all others out. */
const MAX_LOG_SHARE = 1 / 4;
/** Names come from URLs and from clients, and this keeps them inside the directory. */
const DERIVATION_BASE_NAME = /^[0-9a-z]{32}-[\w+.?=-]{1,207}\.drv$/;

export interface LogWriter {
  /** Copies the bytes and returns at once. It does nothing after `end`. */
  write(bytes: Buffer): void;
  /**
   * Replaces the derivation's older log in one step. It never rejects, and need not be awaited:
   * a `read` that comes later waits for it.
   */
  end(): Promise<void>;
  /** Ends a log to which nothing has been written, and leaves the older one in place. */
  discard(): void;
}

/** The log of a build that has not ended. Its start is in a file, and its end in memory. */
interface RunningLog {
  readonly baseName: string;
  readonly file: UnfinishedFile;
  readonly buffer: LogBuffer;
}

const DISCARDING_WRITER: LogWriter = { write: () => {}, end: async () => {}, discard: () => {} };

/**
 * Owns the logs of running builds, and the last finished log of each derivation. It touches no file
 * until a log is written.
 */
export class LogStore {
  readonly #directory: string;
  readonly #limit: DirectoryLimit;
  /** Logs that have ended but are not yet in place, by base name. */
  readonly #ending = new Map<string, Promise<void>>();
  /** In the order in which they began. */
  readonly #running = new Set<RunningLog>();
  /** The names of the files of logs that are running or ending. */
  readonly #unfinished = new Set<string>();
  /** The blocks of the files that were read last. Whoever pages through a log needs them again. */
  readonly #listings = new LRUCache<string, Awaited<ReturnType<typeof listBlocks>>>({ max: 16 });

  constructor(
    stateDirectory: string,
    /** In bytes on disk. With 0, logs are neither written nor read. */
    readonly maxSize: () => number,
    /** Is told why a log was lost, and is called without a reason when one was kept. */
    readonly setProblem: (reason: string | undefined) => void = () => {},
  ) {
    this.#directory = join(stateDirectory, DIRECTORY);
    const isInUse = (name: string): boolean =>
      this.#unfinished.has(name) || isWrittenByOtherProcess(name);
    this.#limit = new DirectoryLimit(this.#directory, maxSize, setProblem, isInUse);
  }

  /** Begins the log of a build that was submitted at `startedAt`. */
  create(drvPath: string, startedAt: number): LogWriter {
    const baseName = basename(drvPath);
    if (!this.#keeps(baseName)) return DISCARDING_WRITER;
    const file = new UnfinishedFile(this.#directory, this.#limit, startedAt);
    const maxBytes = Math.min(MAX_LOG_BYTES, Math.floor(this.maxSize() * MAX_LOG_SHARE));
    const log = { baseName, file, buffer: new LogBuffer(maxBytes, (part) => file.append(part)) };
    this.#running.add(log);
    this.#unfinished.add(basename(file.path));
    return {
      write: (bytes) => {
        if (this.#running.has(log)) log.buffer.write(bytes);
      },
      end: async () => {
        if (!this.#running.delete(log)) return;
        log.buffer.end();
        await this.#publishInOrder(baseName, file);
        this.#unfinished.delete(basename(file.path));
      },
      discard: () => {
        if (this.#running.delete(log)) this.#unfinished.delete(basename(file.path));
      },
    };
  }

  /** Gives the last finished log, or nothing if there is none. A damaged file fails the stream. */
  async read(baseName: string): Promise<Readable | undefined> {
    const file = await this.#openFinished(baseName);
    return file && pipeline(file.createReadStream(), createGunzip(), () => {});
  }

  /**
   * Reads from the log of the build that was submitted at `startedAt`, if that is running, and
   * otherwise from the last finished log.
   */
  async slice(drvPath: string, startedAt: number, range: LogRange): Promise<LogSlice | undefined> {
    const baseName = basename(drvPath);
    for (const log of this.#running) {
      if (log.baseName !== baseName || log.file.startedAt !== startedAt) continue;
      try {
        const { start, bytes } = log.buffer.pending;
        const extents = [...log.file.extents, { start, length: bytes.length, read: () => bytes }];
        return { ...(await sliceOf(extents, range)), finished: false, startedAt };
      } catch (error) {
        // Its file is renamed when it ends.
        if (this.#running.has(log)) throw error;
      }
    }
    const file = await this.#openFinished(baseName);
    return file && this.#sliceFile(file, range).finally(() => file.close());
  }

  /** Waits until every log that has ended is in place. */
  async flush(): Promise<void> {
    await Promise.all(this.#ending.values());
  }

  /** Waits for the removal of old logs, which goes on in the background. */
  trimmed(): Promise<void> {
    return this.#limit.trimmed();
  }

  async #openFinished(baseName: string): Promise<FileHandle | undefined> {
    if (!this.#keeps(baseName)) return undefined;
    await this.#ending.get(baseName);
    return open(this.#pathOf(baseName), "r").catch((error: NodeJS.ErrnoException) => {
      if (error.code === "ENOENT") return undefined;
      throw error;
    });
  }

  async #sliceFile(file: FileHandle, range: LogRange): Promise<LogSlice> {
    const { ino, size, ctimeMs } = await file.stat();
    const key = `${ino} ${size} ${ctimeMs}`;
    const listing = this.#listings.get(key) ?? (await listBlocks(file, size));
    this.#listings.set(key, listing);
    const extents = listing.blocks.map((block) => ({
      ...block,
      read: () => readBlock(file, block),
    }));
    return { ...(await sliceOf(extents, range)), finished: true, startedAt: listing.startedAt };
  }

  #keeps(baseName: string): boolean {
    return this.maxSize() > 0 && DERIVATION_BASE_NAME.test(baseName);
  }

  #pathOf(baseName: string): string {
    return join(this.#directory, `${baseName}.gz`);
  }

  /** Of two logs of one derivation the later one stays, even if the earlier is slower to write. */
  #publishInOrder(baseName: string, file: UnfinishedFile): Promise<void> {
    const published: Promise<void> = Promise.resolve(this.#ending.get(baseName))
      .then(() => this.#publish(file, this.#pathOf(baseName)))
      .finally(() => {
        if (this.#ending.get(baseName) === published) this.#ending.delete(baseName);
      });
    this.#ending.set(baseName, published);
    return published;
  }

  async #publish(file: UnfinishedFile, path: string): Promise<void> {
    try {
      await file.moveTo(path);
      this.setProblem(undefined);
    } catch (error) {
      // The older log goes too, since it would pass for the log of this build.
      await Promise.allSettled([rm(file.path), rm(path)]);
      this.setProblem((error as Error).message);
    }
  }
}
