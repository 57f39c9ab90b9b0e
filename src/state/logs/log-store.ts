import { open, rm } from "node:fs/promises";
import { basename, join } from "node:path";
import { pipeline, type Readable } from "node:stream";
import { createGunzip } from "node:zlib";
import { DirectoryLimit } from "./directory-limit.ts";
import { LogBuffer } from "./log-buffer.ts";
import { UnfinishedFile } from "./unfinished-file.ts";

/** The name carries the format's version. Format 1 is one gzip file per derivation. */
const DIRECTORY = "logs-v1";
/** Of one log, before compression. It also bounds what can wait in memory for a slow disk. */
const MAX_LOG_BYTES = 64 * 1024 ** 2;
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
}

const DISCARDING_WRITER: LogWriter = { write: () => {}, end: async () => {} };

/** Owns the last build log of each derivation. It touches no file until a log is written. */
export class LogStore {
  readonly #directory: string;
  readonly #limit: DirectoryLimit;
  /** Logs that have ended but are not yet in place, by base name. */
  readonly #ending = new Map<string, Promise<void>>();

  constructor(
    stateDirectory: string,
    /** In bytes on disk. With 0, logs are neither written nor read. */
    readonly maxSize: () => number,
    /** Is told why a log was lost, and is called without a reason when one was kept. */
    readonly setProblem: (reason: string | undefined) => void = () => {},
  ) {
    this.#directory = join(stateDirectory, DIRECTORY);
    this.#limit = new DirectoryLimit(this.#directory, maxSize, setProblem);
  }

  /** Begins a log. `drvPath` may also be just the base name. */
  create(drvPath: string): LogWriter {
    const baseName = basename(drvPath);
    if (!this.#keeps(baseName)) return DISCARDING_WRITER;
    const file = new UnfinishedFile(this.#directory, this.#limit);
    const maxBytes = Math.min(MAX_LOG_BYTES, Math.floor(this.maxSize() * MAX_LOG_SHARE));
    const buffer = new LogBuffer(maxBytes, (block) => file.append(block));
    let ended: Promise<void> | undefined;
    return {
      write: (bytes) => {
        if (!ended) buffer.write(bytes);
      },
      end: () => {
        if (!ended) buffer.end();
        ended ??= this.#publishInOrder(baseName, file);
        return ended;
      },
    };
  }

  /** Gives the uncompressed log, or nothing if there is none. A damaged file fails the stream. */
  async read(baseName: string): Promise<Readable | undefined> {
    if (!this.#keeps(baseName)) return undefined;
    await this.#ending.get(baseName);
    try {
      const file = await open(this.#pathOf(baseName), "r");
      return pipeline(file.createReadStream(), createGunzip(), () => {});
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
      throw error;
    }
  }

  /** Waits until every log that has ended is in place. */
  async flush(): Promise<void> {
    await Promise.all(this.#ending.values());
  }

  /** Waits for the removal of old logs, which goes on in the background. */
  trimmed(): Promise<void> {
    return this.#limit.trimmed();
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
