import { CacheRefusal } from "./object-store.ts";
import type { RequestError } from "./retry-request.ts";

const REMEDIES = new Map([
  [301, "Set region= in the URL to the bucket's region"],
  [
    403,
    "Check the credentials, and that they allow s3:GetObject, s3:PutObject, " +
      "s3:AbortMultipartUpload and s3:ListBucket, and for trimming s3:DeleteObject",
  ],
]);

export const statusOf = (error: unknown): number | undefined =>
  (error as RequestError).$metadata?.httpStatusCode;

export const nameOf = (error: unknown): string => (error as RequestError).name;

/** The error for a failed `action`, such as "PUT s3://bucket/key". */
export function explain(action: string, error: unknown): Error {
  const { name, message, code } = error as RequestError;
  if (name === "CredentialsProviderError") {
    return new Error(
      `${action}: found no AWS credentials (${message}). ` +
        "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or profile= in the URL",
    );
  }
  const status = statusOf(error);
  if (status === undefined) return new Error(`${action}: ${message || code}`, { cause: error });
  // The answer to a HEAD has no body, and so names no cause.
  const said = name.startsWith("Unknown") ? "" : ` ${name}: ${message.replace(/\.$/, "")}`;
  const { $response } = error as { $response?: { headers?: Record<string, string> } };
  const isPage = $response?.headers?.["content-type"]?.startsWith("text/html");
  const cause = isPage ? ", with a web page that is not S3's. Is a proxy in the way?" : said;
  const remedy = REMEDIES.has(status) ? `. ${REMEDIES.get(status)}` : "";
  return new CacheRefusal(`${action}: ${status}${cause}${remedy}`, status);
}
