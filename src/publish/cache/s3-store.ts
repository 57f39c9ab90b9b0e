import { createHash } from "node:crypto";
import { Readable } from "node:stream";
import {
  AbortMultipartUploadCommand,
  type CompletedPart,
  CompleteMultipartUploadCommand,
  CreateMultipartUploadCommand,
  GetObjectCommand,
  HeadObjectCommand,
  PutObjectCommand,
  S3Client,
  type StorageClass,
  UploadPartCommand,
} from "@aws-sdk/client-s3";
import pLimit from "p-limit";
import type { S3Location } from "./cache-url.ts";
import {
  DEFAULT_STALL_MS,
  keyParts,
  type ObjectBody,
  type ObjectStore,
  type ObjectStoreOptions,
  sizeOf,
} from "./object-store.ts";
import { readBody } from "./read-body.ts";
import { readSmallObject } from "./read-small-object.ts";
import { NOT_IMPLEMENTED, retryRequest } from "./retry-request.ts";
import { explain, nameOf, statusOf } from "./s3-errors.ts";
import { type ByteRange, MAX_SINGLE_PUT_BYTES, partsOf } from "./s3-parts.ts";

const PARTS_AT_ONCE = 4;
/** The caller bounds its requests. This only keeps the SDK's limit of 50 out of its way. */
const MAX_CONNECTIONS = 256;
/** Bounds how long the clean-up of a cancelled upload can delay a shutdown. */
const ABORT_LIMIT_MS = 5000;
const NOT_FOUND = 404;
const PRECONDITION_FAILED = 412;

interface ObjectName {
  readonly Bucket: string;
  readonly Key: string;
}
interface NewObject extends ObjectName {
  readonly ContentType: string;
  readonly StorageClass: StorageClass | undefined;
}
interface MultipartUpload extends ObjectName {
  readonly UploadId: string | undefined;
}
interface Content {
  readonly Body: Buffer | Readable;
  readonly ContentLength: number;
  readonly ContentMD5: string;
}

/** A cache in a bucket of S3 or a compatible service. It owns the SDK's client. */
export class S3Store implements ObjectStore {
  readonly #location: S3Location;
  readonly #options: ObjectStoreOptions;
  readonly #client: S3Client;
  /** Dropped for a service that answers "not implemented" to it. */
  #ifNoneMatch: "*" | undefined = "*";

  constructor(location: S3Location, options: ObjectStoreOptions) {
    const stallMs = options.stallMs ?? DEFAULT_STALL_MS;
    const agent = { keepAlive: true, maxSockets: MAX_CONNECTIONS };
    this.#location = location;
    this.#options = options;
    // The notice would land in the middle of a structured log.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";
    this.#client = new S3Client({
      region: location.region,
      endpoint: location.endpoint,
      forcePathStyle: location.pathStyle,
      profile: location.profile,
      // The SDK's own checksums break several compatible services. Content-MD5 works on all.
      requestChecksumCalculation: "WHEN_REQUIRED",
      responseChecksumValidation: "WHEN_REQUIRED",
      // The SDK cannot send a stream twice, so we repeat requests ourselves.
      maxAttempts: 1,
      // It would also say so on the console, in the middle of our log.
      logger: { debug() {}, info() {}, warn() {}, error() {} },
      requestHandler: {
        connectionTimeout: stallMs,
        socketTimeout: stallMs,
        httpAgent: agent,
        httpsAgent: agent,
      },
    });
  }

  async put(
    key: string,
    body: ObjectBody,
    contentType: string,
    signal: AbortSignal,
  ): Promise<"created" | "exists"> {
    const object: NewObject = {
      ...this.#nameOf(key),
      ContentType: contentType,
      StorageClass: this.#location.storageClass as StorageClass | undefined,
    };
    const conditional = this.#ifNoneMatch !== undefined;
    if (!conditional && (await this.has(key, signal))) return "exists";
    try {
      if (sizeOf(body) > MAX_SINGLE_PUT_BYTES) await this.#putInParts(object, body, signal);
      else await this.#putWhole(object, body, signal);
      return "created";
    } catch (error) {
      signal.throwIfAborted();
      if (statusOf(error) === PRECONDITION_FAILED) return "exists";
      // A completion was repeated because its answer was lost.
      if (nameOf(error) === "NoSuchUpload" && (await this.has(key, signal))) return "exists";
      if (statusOf(error) === NOT_IMPLEMENTED && conditional) {
        this.#ifNoneMatch = undefined;
        return await this.put(key, body, contentType, signal);
      }
      throw explain(`PUT ${urlOf(object)}`, error);
    }
  }

  async has(key: string, signal: AbortSignal): Promise<boolean> {
    const name = this.#nameOf(key);
    try {
      await this.#request(signal, (options) =>
        this.#client.send(new HeadObjectCommand(name), options),
      );
      return true;
    } catch (error) {
      signal.throwIfAborted();
      if (statusOf(error) === NOT_FOUND) return false;
      throw explain(`HEAD ${urlOf(name)}`, error);
    }
  }

  async get(key: string, signal: AbortSignal): Promise<Buffer | undefined> {
    const name = this.#nameOf(key);
    try {
      return await this.#request(signal, async (options) => {
        const { Body } = await this.#client.send(new GetObjectCommand(name), options);
        return await readSmallObject(Body as Readable, "the object");
      });
    } catch (error) {
      signal.throwIfAborted();
      if (statusOf(error) === NOT_FOUND && nameOf(error) !== "NoSuchBucket") return undefined;
      throw explain(`GET ${urlOf(name)}`, error);
    }
  }

  close(): void {
    this.#client.destroy();
  }

  #nameOf(key: string): ObjectName {
    const { bucket, prefix } = this.#location;
    return { Bucket: bucket, Key: prefix + keyParts(key).join("/") };
  }

  async #putWhole(object: NewObject, body: ObjectBody, signal: AbortSignal): Promise<void> {
    const input = { ...object, IfNoneMatch: this.#ifNoneMatch };
    await this.#sendRange(body, { start: 0, end: sizeOf(body) }, signal, (content, options) =>
      this.#client.send(new PutObjectCommand({ ...input, ...content }), options),
    );
  }

  async #putInParts(object: NewObject, body: ObjectBody, signal: AbortSignal): Promise<void> {
    const { UploadId } = await this.#request(signal, (options) =>
      this.#client.send(new CreateMultipartUploadCommand(object), options),
    );
    const upload = { Bucket: object.Bucket, Key: object.Key, UploadId };
    try {
      const Parts = await this.#sendParts(upload, body, signal);
      const input = { ...upload, MultipartUpload: { Parts }, IfNoneMatch: this.#ifNoneMatch };
      await this.#request(signal, (options) =>
        this.#client.send(new CompleteMultipartUploadCommand(input), options),
      );
    } catch (error) {
      // Parts are billed until their upload is aborted. The first error is the one to report.
      await this.#request(AbortSignal.timeout(ABORT_LIMIT_MS), (options) =>
        this.#client.send(new AbortMultipartUploadCommand(upload), options),
      ).catch(() => {});
      throw error;
    }
  }

  /** The first failure stops the other parts. None is in flight when this settles. */
  async #sendParts(
    upload: MultipartUpload,
    body: ObjectBody,
    signal: AbortSignal,
  ): Promise<CompletedPart[]> {
    const failure = new AbortController();
    const either = AbortSignal.any([signal, failure.signal]);
    const parts: CompletedPart[] = [];
    await pLimit(PARTS_AT_ONCE).map(partsOf(sizeOf(body)), async (range, index) => {
      const PartNumber = index + 1;
      try {
        const { ETag } = await this.#sendRange(body, range, either, (content, options) =>
          this.#client.send(new UploadPartCommand({ ...upload, PartNumber, ...content }), options),
        );
        parts[index] = { PartNumber, ETag };
      } catch (error) {
        failure.abort(error);
      }
    });
    failure.signal.throwIfAborted();
    return parts;
  }

  /** Reads a file once for its digest and once for each try, so that no part is held in memory. */
  async #sendRange<T>(
    body: ObjectBody,
    { start, end }: ByteRange,
    signal: AbortSignal,
    send: (content: Content, options: { abortSignal: AbortSignal }) => Promise<T>,
  ): Promise<T> {
    signal.throwIfAborted();
    const md5 = createHash("md5");
    for await (const chunk of readBody(body, start, end)) md5.update(chunk);
    const headers = { ContentLength: end - start, ContentMD5: md5.digest("base64") };
    return await this.#request(signal, async (options, cancel) => {
      if (Buffer.isBuffer(body))
        return send({ ...headers, Body: body.subarray(start, end) }, options);
      // The SDK neither listens for a stream's errors nor closes it after a failure.
      const Body = Readable.from(readBody(body, start, end), { objectMode: false });
      Body.on("error", cancel);
      return await send({ ...headers, Body }, options).finally(() => Body.destroy());
    });
  }

  /** Each try has a signal of its own, so that a failed one leaves no connection half used. */
  #request<T>(
    signal: AbortSignal,
    send: (options: { abortSignal: AbortSignal }, cancel: (reason: unknown) => void) => Promise<T>,
  ): Promise<T> {
    return retryRequest(this.#options, async () => {
      signal.throwIfAborted();
      const attempt = new AbortController();
      const forward = (): void => attempt.abort(signal.reason);
      signal.addEventListener("abort", forward);
      try {
        return await send({ abortSignal: attempt.signal }, (reason) => attempt.abort(reason));
      } catch (error) {
        attempt.abort(error);
        throw attempt.signal.reason;
      } finally {
        signal.removeEventListener("abort", forward);
      }
    });
  }
}

const urlOf = ({ Bucket, Key }: ObjectName): string => `s3://${Bucket}/${Key}`;
