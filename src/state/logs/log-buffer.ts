import type { LogPart } from "./gzip-blocks.ts";
import { omissionNotice } from "./log-slice.ts";

/** A log shorter than this stays in memory until it ends, and costs one write. */
const BLOCK_BYTES = 128 * 1024;
/** How much of the end of an overlong log is kept, since that is where a build fails. */
const MAX_TAIL_BYTES = 1024 ** 2;

/** Gathers a log into blocks, and leaves out the middle of one that is longer than `maxBytes`. */
export class LogBuffer {
  readonly #tailBytes: number;
  /** How many more bytes belong to the start of the log, which is kept whatever follows. */
  #headRoom: number;
  #chunks: Buffer[] = [];
  #length = 0;
  /** The offset in the log of the first chunk. */
  #start = 0;
  #omitted = 0;

  constructor(
    maxBytes: number,
    /** Is called at least once, even for an empty log. */
    readonly emit: (part: LogPart) => void,
  ) {
    this.#tailBytes = Math.min(MAX_TAIL_BYTES, Math.floor(maxBytes / 2));
    this.#headRoom = maxBytes - this.#tailBytes;
  }

  /** What has not been emitted yet. */
  get pending(): LogPart {
    return { start: this.#start, bytes: Buffer.concat(this.#chunks) };
  }

  write(bytes: Buffer): void {
    const head = bytes.subarray(0, this.#headRoom);
    if (head.length > 0) {
      this.#add(head);
      this.#headRoom -= head.length;
      if (this.#length >= BLOCK_BYTES || this.#headRoom === 0) this.emit(this.#take());
    }
    if (head.length === bytes.length) return;
    this.#add(bytes.subarray(head.length));
    if (this.#length > 2 * this.#tailBytes) this.#keepOnlyTail();
  }

  end(): void {
    if (this.#headRoom === 0) this.#keepOnlyTail();
    if (this.#omitted > 0) {
      const bytes = Buffer.from(omissionNotice(this.#omitted));
      this.emit({ start: this.#start, bytes, isNotice: true });
    }
    this.emit(this.#take());
  }

  #add(bytes: Buffer): void {
    this.#chunks.push(Buffer.from(bytes));
    this.#length += bytes.length;
  }

  #take(): LogPart {
    const part = this.pending;
    this.#start += this.#length;
    this.#chunks = [];
    this.#length = 0;
    return part;
  }

  #keepOnlyTail(): void {
    const excess = Math.max(0, this.#length - this.#tailBytes);
    this.#omitted += excess;
    const { start, bytes } = this.#take();
    this.#start = start + excess;
    this.#add(bytes.subarray(excess));
  }
}
