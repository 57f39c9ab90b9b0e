import type { Readable } from "node:stream";
import { padding } from "./write.ts";

/**
 * The longest string that a peer may make us hold: a log line, an error, one variable of a
 * derivation.
 */
const MAX_STRING = 64 * 1024 * 1024;
/** More entries than the largest closures have paths. */
const MAX_COUNT = 1_000_000;
/** Reading pauses with this much unconsumed, which is what carries back-pressure to the peer. */
const HIGH_WATER = 1024 * 1024;

const NOTHING = Buffer.alloc(0);

/** The peer sent something that the protocol does not allow. */
export class WireError extends Error {}

export class EndOfStreamError extends Error {
  constructor() {
    super("unexpected end of stream");
  }
}

/** Reads Nix's wire primitives from a stream, for one caller at a time. */
export class WireReader {
  /** Bytes received so far. */
  received = 0;
  readonly #source: Readable;
  readonly #chunks: Buffer[] = [];
  #buffered = 0;
  #wake: (() => void) | undefined;
  #end: Error | undefined;

  constructor(source: Readable) {
    this.#source = source;
    source.on("data", (chunk: Buffer) => this.#receive(chunk));
    source.on("error", (error) => this.#finish(error));
    source.on("end", () => this.#finish(new EndOfStreamError()));
    source.on("close", () => this.#finish(new EndOfStreamError()));
  }

  get consumed(): number {
    return this.received - this.#buffered;
  }

  /** Whether a read is waiting for the peer. */
  get waiting(): boolean {
    return this.#wake !== undefined;
  }

  /** Fails this read and all later ones, and discards whatever still arrives. */
  abort(error: Error): void {
    this.#chunks.length = 0;
    this.#buffered = 0;
    this.#end = undefined;
    this.#finish(error);
    this.#source.resume();
  }

  /** Waits for the next byte, and says whether the stream ended instead. */
  async atEnd(): Promise<boolean> {
    while (this.#buffered === 0 && !this.#end) await this.#arrival();
    return this.#buffered === 0;
  }

  /** Consumes between 1 and `most` bytes, without copying them. */
  async some(most: number): Promise<Buffer> {
    if (this.#buffered === 0 && (await this.atEnd())) throw this.#end;
    return this.#take(most);
  }

  async exactly(length: number): Promise<Buffer> {
    const ready = this.#ready(length);
    if (ready) return ready;
    const parts: Buffer[] = [];
    for await (const part of this.stream(length)) parts.push(part);
    return Buffer.concat(parts);
  }

  async *stream(length: number): AsyncGenerator<Buffer> {
    for (let left = length; left > 0; ) {
      const chunk = await this.some(left);
      left -= chunk.length;
      yield chunk;
    }
  }

  /** Consumes a u64 that may not fit a JavaScript number, such as an activity id. */
  async bigU64(): Promise<bigint> {
    return (await this.exactly(8)).readBigUInt64LE();
  }

  async u64(most: number = Number.MAX_SAFE_INTEGER): Promise<number> {
    const bytes = this.#ready(8) ?? (await this.exactly(8));
    const value = bytes.readUInt32LE(0) + bytes.readUInt32LE(4) * 2 ** 32;
    if (value > most)
      throw new WireError(
        `absurd length or number ${bytes.readBigUInt64LE()} (the limit is ${most})`,
      );
    return value;
  }

  async bool(): Promise<boolean> {
    return (await this.u64()) !== 0;
  }

  /** Consumes a length, that many bytes, and the padding. */
  async bytes(most: number = MAX_STRING): Promise<Buffer> {
    const length = await this.u64(most);
    const padded =
      this.#ready(length + padding(length)) ?? (await this.exactly(length + padding(length)));
    for (let index = length; index < padded.length; index++) {
      if (padded[index] !== 0) throw new WireError("non-zero padding");
    }
    return padded.subarray(0, length);
  }

  async text(most?: number): Promise<string> {
    return (await this.bytes(most)).toString();
  }

  /** Consumes a count and that many items. */
  async list<T>(readItem: () => Promise<T>, most: number = MAX_COUNT): Promise<T[]> {
    const items: T[] = [];
    for (let left = await this.u64(most); left > 0; left--) items.push(await readItem());
    return items;
  }

  texts(): Promise<string[]> {
    return this.list(() => this.text());
  }

  /** Consumes length-prefixed, unpadded chunks up to and including the empty one. */
  async *frames(): AsyncGenerator<Buffer> {
    for (let length = await this.u64(); length > 0; length = await this.u64())
      yield* this.stream(length);
  }

  /** Consumes the bytes if they lie in one piece, which spares most reads their promises. */
  #ready(length: number): Buffer | undefined {
    if (length === 0) return NOTHING;
    return (this.#chunks[0]?.length ?? 0) >= length ? this.#take(length) : undefined;
  }

  #take(most: number): Buffer {
    const head = this.#chunks[0] as Buffer;
    if (head.length > most) this.#chunks[0] = head.subarray(most);
    else this.#chunks.shift();
    const taken = head.length > most ? head.subarray(0, most) : head;
    this.#buffered -= taken.length;
    return taken;
  }

  #arrival(): Promise<void> {
    this.#source.resume();
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  #receive(chunk: Buffer): void {
    if (this.#end || chunk.length === 0) return;
    this.#chunks.push(chunk);
    this.#buffered += chunk.length;
    this.received += chunk.length;
    if (this.#buffered >= HIGH_WATER) this.#source.pause();
    this.#notify();
  }

  #finish(error: Error): void {
    this.#end ??= error;
    this.#notify();
  }

  #notify(): void {
    const wake = this.#wake;
    this.#wake = undefined;
    wake?.();
  }
}
