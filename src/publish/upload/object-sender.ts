import { createHash, type Hash } from "node:crypto";
import { createWriteStream } from "node:fs";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import pLimit, { type LimitFunction } from "p-limit";
import { baseNameOf, nix32, type PathInfo, type StorePath } from "../../nix/index.ts";
import { type NarFile, narHashDigits } from "../cache/narinfo.ts";
import type { ObjectBody } from "../cache/object-store.ts";
import type { CacheClient } from "./cache-client.ts";
import type { Codec } from "./codec.ts";
import type { Spool } from "./spool.ts";
import type { UploadSource } from "./store-reader.ts";
import { UploadFailure } from "./upload-target.ts";

/** Up to this size an object is held in memory. Larger ones go through a file, a few at a time. */
const SMALL_BYTES = 512 * 1024;
const LARGE_AT_ONCE = 4;
const NAR_TYPE = "application/x-nix-nar";
const LOG_TYPE = "text/plain; charset=utf-8";

type StoredNar = NarFile & { readonly existed: boolean };

export type LogReader = (drvPath: StorePath) => Promise<AsyncIterable<Buffer> | undefined>;

/** Sends NARs and logs to one cache, within bounds on memory and on processes. */
export class ObjectSender {
  readonly #small: LimitFunction;
  readonly #large: LimitFunction;

  constructor(
    readonly cache: CacheClient,
    readonly codec: Codec,
    readonly spool: Spool,
    parallel: number,
  ) {
    this.#small = pLimit(parallel);
    this.#large = pLimit(Math.min(parallel, LARGE_AT_ONCE));
  }

  /** Sends nothing unless the NAR has the hash and the size that the store has recorded. */
  sendNar(source: UploadSource, info: PathInfo): Promise<StoredNar> {
    return info.narSize <= SMALL_BYTES
      ? this.#small(() => this.#sendSmallNar(source, info))
      : this.#large(() => this.#sendLargeNar(source, info));
  }

  /** Not every server honours `If-None-Match`. */
  async sendUnlessPresent(
    key: string,
    body: ObjectBody,
    type: string,
  ): Promise<"created" | "exists"> {
    return (await this.cache.has(key)) ? "exists" : this.cache.put(key, body, type);
  }

  /** Logs are plain text, since a file:// cache has no header that could name a compression. */
  async sendLog(drvPath: StorePath, read: LogReader): Promise<void> {
    const key = `log/${baseNameOf(drvPath)}`;
    const needsFile = await this.#small(async () => {
      if (await this.cache.has(key)) return false;
      const log = await readSmallLog(drvPath, read);
      if (Buffer.isBuffer(log)) await this.cache.put(key, log, LOG_TYPE);
      return log === "large";
    });
    if (needsFile) await this.#large(() => this.#sendLargeLog(key, drvPath, read));
  }

  async #sendSmallNar(source: UploadSource, info: PathInfo): Promise<StoredNar> {
    this.cache.throwIfPaused();
    const nar = await source.readNar(info, this.cache.signal);
    checkNar(info, new Digest().add(nar));
    const compressed = await this.codec.compress(nar);
    const file = this.#narFile(new Digest().add(compressed));
    return {
      ...file,
      existed: (await this.cache.put(file.key, compressed, NAR_TYPE)) === "exists",
    };
  }

  #sendLargeNar(source: UploadSource, info: PathInfo): Promise<StoredNar> {
    this.cache.throwIfPaused();
    return this.spool.use(info.narSize, async (directory) => {
      const spooled = join(directory, "nar");
      const plain = new Digest();
      const compressed = new Digest();
      const save = (bytes: AsyncIterable<Buffer>): Promise<void> =>
        writeTo(spooled, compressed.pass(bytes));
      const compress = (nar: AsyncIterable<Buffer>): Promise<void> =>
        this.codec.stream(plain.pass(nar), save);
      await source.streamNar(info, compress, this.cache.signal);
      checkNar(info, plain);
      const file = this.#narFile(compressed);
      const body = { file: spooled, size: file.size };
      return {
        ...file,
        existed: (await this.sendUnlessPresent(file.key, body, NAR_TYPE)) === "exists",
      };
    });
  }

  #sendLargeLog(key: string, drvPath: StorePath, read: LogReader): Promise<void> {
    return this.spool.use(SMALL_BYTES, async (directory) => {
      const file = join(directory, "log");
      const log = await read(drvPath);
      if (!log) return;
      const digest = new Digest();
      await writeTo(file, digest.pass(untilDamage(log)));
      await this.cache.put(key, { file, size: digest.size }, LOG_TYPE);
    });
  }

  #narFile(digest: Digest): NarFile {
    const hash = digest.finish();
    const { name: compression, extension } = this.codec;
    return { key: `nar/${hash}.nar${extension}`, compression, hash, size: digest.size };
  }
}

/** The SHA-256 and the size of the bytes that it is shown. */
class Digest {
  size = 0;
  readonly #hash: Hash = createHash("sha256");

  add(bytes: Buffer): this {
    this.#hash.update(bytes);
    this.size += bytes.length;
    return this;
  }

  async *pass(source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const chunk of source) {
      this.add(chunk);
      yield chunk;
    }
  }

  finish(): string {
    return nix32(this.#hash.digest());
  }
}

function checkNar(info: PathInfo, digest: Digest): void {
  if (digest.size === info.narSize && digest.finish() === narHashDigits(info)) return;
  throw new UploadFailure(
    "its contents do not match the hash that the store has recorded, so it is not signed. " +
      "Run nix-store --repair-path on it",
    true,
  );
}

function writeTo(file: string, bytes: AsyncIterable<Buffer>): Promise<void> {
  return pipeline(bytes, createWriteStream(file, { mode: 0o600, highWaterMark: 1024 ** 2 }));
}

async function readSmallLog(
  drvPath: StorePath,
  read: LogReader,
): Promise<Buffer | "large" | "none"> {
  const log = await read(drvPath);
  if (!log) return "none";
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of untilDamage(log)) {
    size += chunk.length;
    if (size > SMALL_BYTES) return "large";
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** A log that a power cut has damaged will never mend, so it must not keep its job waiting. */
async function* untilDamage(log: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  try {
    yield* log;
  } catch {
    yield Buffer.from("\ndrover: the rest of this log could not be read\n");
  }
}
