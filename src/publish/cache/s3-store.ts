import { createHash } from "node:crypto";
import { Readable } from "node:stream";
import {
  AbortMultipartUploadCommand,
  type CompletedPart,
  CompleteMultipartUploadCommand,
  CreateMultipartUploadCommand,
  DeleteObjectCommand,
  GetObjectCommand,
  HeadObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
  S3Client,
  type StorageClass,
  UploadPartCommand,
} from "@aws-sdk/client-s3";
import pLimit from "p-limit";
import { awsFilesVersion } from "../../state/index.ts";
import type { S3Location } from "./cache-url.ts";
import { HttpAgents } from "./http-agents.ts";
import {
  DEFAULT_STALL_MS,
  keyParts,
  type ListedObject,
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
  readonly #agents: HttpAgents;
  #current: { readonly filesVersion: string; readonly client: Promise<S3Client> } | undefined;
  /** Dropped for a service that answers "not implemented" to it. */
  #ifNoneMatch: "*" | undefined = "*";

  constructor(location: S3Location, options: ObjectStoreOptions) {
    this.#location = location;
    this.#options = options;
    this.#agents = new HttpAgents(options);
    // The notice would land in the middle of a structured log.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";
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
      await this.#request(signal, (client, options) =>
        client.send(new HeadObjectCommand(name), options),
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
      return await this.#request(signal, async (client, options) => {
        const { Body } = await client.send(new GetObjectCommand(name), options);
        return await readSmallObject(Body as Readable, "the object");
      });
    } catch (error) {
      signal.throwIfAborted();
      if (statusOf(error) === NOT_FOUND && nameOf(error) !== "NoSuchBucket") return undefined;
      throw explain(`GET ${urlOf(name)}`, error);
    }
  }

  async *list(folder: string, signal: AbortSignal): AsyncGenerator<ListedObject> {
    const { bucket: Bucket, prefix } = this.#location;
    const input = { Bucket, Prefix: prefix + folder, Delimiter: "/" };
    for (let ContinuationToken: string | undefined; ; ) {
      const command = new ListObjectsV2Command({ ...input, ContinuationToken });
      const page = await this.#request(signal, (client, options) =>
        client.send(command, options),
      ).catch((error) => {
        throw explain(`listing ${urlOf({ Bucket, Key: input.Prefix })}`, error);
      });
      // Copied, since a part of a string keeps the whole answer in memory.
      const keyOf = (name = ""): string => Buffer.from(name.slice(prefix.length)).toString();
      for (const { Prefix } of page.CommonPrefixes ?? [])
        yield { key: keyOf(Prefix), size: 0, modifiedAt: 0 };
      for (const { Key, Size = 0, LastModified } of page.Contents ?? [])
        if (Key !== input.Prefix)
          yield {
            key: keyOf(Key),
            size: Size,
            modifiedAt: LastModified?.getTime() ?? Number.POSITIVE_INFINITY,
          };
      if (page.IsTruncated === false) return;
      ContinuationToken = page.NextContinuationToken;
      if (!ContinuationToken) throw new Error(`the listing of s3://${Bucket} was cut short`);
    }
  }

  async delete(key: string, signal: AbortSignal): Promise<void> {
    const name = this.#nameOf(key);
    await this.#request(signal, (client, options) =>
      client.send(new DeleteObjectCommand(name), options),
    ).catch((error) => {
      throw explain(`DELETE ${urlOf(name)}`, error);
    });
  }

  close(): void {
    this.#agents.close();
  }

  #client(): Promise<S3Client> {
    const filesVersion = awsFilesVersion();
    if (this.#current?.filesVersion !== filesVersion)
      this.#current = { filesVersion, client: this.#connect() };
    return this.#current.client;
  }

  async #connect(): Promise<S3Client> {
    const { region, endpoint, pathStyle, profile } = this.#location;
    const stallMs = this.#options.stallMs ?? DEFAULT_STALL_MS;
    const url = new URL(endpoint ?? `https://s3.${region}.amazonaws.com`);
    const agent = await this.#agents.for(url).catch((error) => {
      this.#current = undefined;
      throw error;
    });
    return new S3Client({
      region,
      endpoint,
      forcePathStyle: pathStyle,
      profile,
      ...{ ignoreCache: true },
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
        [url.protocol === "http:" ? "httpAgent" : "httpsAgent"]: agent,
      },
    });
  }

  #nameOf(key: string): ObjectName {
    const { bucket, prefix } = this.#location;
    return { Bucket: bucket, Key: prefix + keyParts(key).join("/") };
  }

  async #putWhole(object: NewObject, body: ObjectBody, signal: AbortSignal): Promise<void> {
    const input = { ...object, IfNoneMatch: this.#ifNoneMatch };
    await this.#sendRange(
      body,
      { start: 0, end: sizeOf(body) },
      signal,
      (content, client, options) =>
        client.send(new PutObjectCommand({ ...input, ...content }), options),
    );
  }

  async #putInParts(object: NewObject, body: ObjectBody, signal: AbortSignal): Promise<void> {
    const { UploadId } = await this.#request(signal, (client, options) =>
      client.send(new CreateMultipartUploadCommand(object), options),
    );
    const upload = { Bucket: object.Bucket, Key: object.Key, UploadId };
    try {
      const Parts = await this.#sendParts(upload, body, signal);
      const input = { ...upload, MultipartUpload: { Parts }, IfNoneMatch: this.#ifNoneMatch };
      await this.#request(signal, (client, options) =>
        client.send(new CompleteMultipartUploadCommand(input), options),
      );
    } catch (error) {
      // Parts are billed until their upload is aborted. The first error is the one to report.
      await this.#request(AbortSignal.timeout(ABORT_LIMIT_MS), (client, options) =>
        client.send(new AbortMultipartUploadCommand(upload), options),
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
        const { ETag } = await this.#sendRange(body, range, either, (content, client, options) =>
          client.send(new UploadPartCommand({ ...upload, PartNumber, ...content }), options),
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
    send: (content: Content, client: S3Client, options: { abortSignal: AbortSignal }) => Promise<T>,
  ): Promise<T> {
    signal.throwIfAborted();
    const md5 = createHash("md5");
    for await (const chunk of readBody(body, start, end)) md5.update(chunk);
    const headers = { ContentLength: end - start, ContentMD5: md5.digest("base64") };
    return await this.#request(signal, async (client, options, cancel) => {
      if (Buffer.isBuffer(body))
        return send({ ...headers, Body: body.subarray(start, end) }, client, options);
      // The SDK neither listens for a stream's errors nor closes it after a failure.
      const Body = Readable.from(readBody(body, start, end), { objectMode: false });
      Body.on("error", cancel);
      return await send({ ...headers, Body }, client, options).finally(() => Body.destroy());
    });
  }

  /** Each try has a signal of its own, so that a failed one leaves no connection half used. */
  #request<T>(
    signal: AbortSignal,
    send: (
      client: S3Client,
      options: { abortSignal: AbortSignal },
      cancel: (reason: unknown) => void,
    ) => Promise<T>,
  ): Promise<T> {
    return retryRequest(this.#options, async () => {
      signal.throwIfAborted();
      const attempt = new AbortController();
      const forward = (): void => attempt.abort(signal.reason);
      signal.addEventListener("abort", forward);
      try {
        return await send(await this.#client(), { abortSignal: attempt.signal }, (reason) =>
          attempt.abort(reason),
        );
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
