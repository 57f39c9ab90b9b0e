import type { Clock } from "../../time/index.ts";

/** What to store: bytes in memory, or a file that stays on disk until `put` has settled. */
export type ObjectBody = Buffer | { readonly file: string; readonly size: number };

/**
 * The objects of one binary cache, by keys such as `nar/HASH.nar.zst`. A store repeats a request
 * for a few seconds at most. Waiting for a cache that is away is its caller's job.
 */
export interface ObjectStore {
  /**
   * Never overwrites, and a reader never sees part of an object. Over HTTP and S3 this rests on
   * the server honouring `If-None-Match: *`. Not all do, so ask `has` first.
   */
  put(
    key: string,
    body: ObjectBody,
    contentType: string,
    signal: AbortSignal,
  ): Promise<"created" | "exists">;
  has(key: string, signal: AbortSignal): Promise<boolean>;
  /** For small objects: one over MAX_GET_BYTES is an error. */
  get(key: string, signal: AbortSignal): Promise<Buffer | undefined>;
  /**
   * Yields what is directly in a folder such as "nar/", or in "" for the top. A folder that does
   * not exist is empty. It throws unless the listing is complete.
   */
  list(folder: string, signal: AbortSignal): AsyncIterable<ListedObject>;
  /** An object that is not there is no error. */
  delete(key: string, signal: AbortSignal): Promise<void>;
  /** Closes the connections that are kept between requests. */
  close(): void;
}

export interface ListedObject {
  /** That of a folder ends in a slash. */
  readonly key: string;
  readonly size: number;
  /** By the cache's own clock. */
  readonly modifiedAt: number;
}

export interface ObjectStoreOptions {
  /** Those of this host's Nix, for its `ssl-cert-file` and `netrc-file`. */
  readonly nixSettings?: ReadonlyMap<string, string> | undefined;
  /** Holds a bearer token for an HTTP cache. It is read for each request, so it can be rotated. */
  readonly tokenFile?: string | undefined;
  /** How long a connection may carry nothing in either direction before its request fails. */
  readonly stallMs?: number | undefined;
  /** Times the pauses between the tries of one request. */
  readonly clock?: Clock | undefined;
}

/** Long enough for a server to sync a large object to disk before it answers. */
export const DEFAULT_STALL_MS = 120_000;

/** Bounds what a cache can make us hold. Provenance with 100,000 inputs is about 30 MiB. */
export const MAX_GET_BYTES = 64 * 1024 * 1024;

/** The cache answered, and refused. `status` is HTTP's. */
export class CacheRefusal extends Error {
  readonly status: number;

  constructor(message: string, status: number) {
    super(message);
    this.status = status;
  }

  /** Whether the same request would be refused again until somebody changes something. */
  get lasts(): boolean {
    const { status } = this;
    return status === 501 || (status >= 400 && status < 500 && status !== 408 && status !== 429);
  }
}

/** Splits a key into its parts. Throws for a key that could lead out of the cache. */
export function keyParts(key: string): string[] {
  const parts = key.split("/");
  if (parts.some((part) => part === "" || part === "." || part === "..") || key.includes("\0")) {
    throw new Error(`${JSON.stringify(key)} is not the name of an object in a cache`);
  }
  return parts;
}

export const sizeOf = (body: ObjectBody): number =>
  Buffer.isBuffer(body) ? body.length : body.size;
