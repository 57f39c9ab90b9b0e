import { systemClock, withRetries } from "../../time/index.ts";
import type { ObjectStoreOptions } from "./object-store.ts";

/** What a CacheRefusal, the errors of the S3 SDK and those of Node may carry. */
export interface RequestError extends Error {
  readonly code?: string;
  readonly status?: number;
  readonly $metadata?: { readonly httpStatusCode?: number };
}

export const NOT_IMPLEMENTED = 501;
const RETRIES = { retries: 3, firstMs: 100, longestMs: 2000, factor: 4, isTransient };
/** This is also how a kept connection fails if the server has just closed it. */
const BROKEN_CONNECTION = ["ECONNRESET", "EPIPE"];
const TRANSIENT_STATUSES = [408, 409, 429];
/** S3 reports these under the status 400, or under 200 when it completes a multipart upload. */
const TRANSIENT_NAMES = ["InternalError", "SlowDown", "RequestTimeout"];

/**
 * The only place where a request to a cache is repeated, for about two seconds. It wraps single
 * requests, so a part that fails does not cost a multipart upload its other parts.
 */
export function retryRequest<T>(
  { clock = systemClock }: ObjectStoreOptions,
  send: () => Promise<T>,
): Promise<T> {
  return withRetries(clock, RETRIES, send);
}

function isTransient(error: RequestError): boolean {
  const { code = "" } = (error.cause ?? error) as RequestError;
  const status = error.status ?? error.$metadata?.httpStatusCode ?? 0;
  return (
    BROKEN_CONNECTION.includes(code) ||
    (status >= 500 && status !== NOT_IMPLEMENTED) ||
    TRANSIENT_STATUSES.includes(status) ||
    TRANSIENT_NAMES.includes(error.name)
  );
}
