export interface S3Location {
  readonly kind: "s3";
  readonly bucket: string;
  /** What precedes each key: empty, or ending in a slash. */
  readonly prefix: string;
  readonly region: string;
  /** With its scheme. Absent for Amazon's own. */
  readonly endpoint: string | undefined;
  readonly pathStyle: boolean;
  readonly profile: string | undefined;
  readonly storageClass: string | undefined;
}

export type CacheLocation =
  | { readonly kind: "file"; readonly directory: string }
  /** `base` has no slash at its end. */
  | { readonly kind: "http"; readonly base: string }
  | S3Location;

export class CacheUrlError extends Error {}

/** These tell a Nix that reads the cache how to use it, so one URL can serve both purposes. */
const READER_PARAMETERS = ["priority", "want-mass-query", "trusted"];
const S3_PARAMETERS = [
  "region",
  "endpoint",
  "scheme",
  "profile",
  "addressing-style",
  "storage-class",
];
/** Nix's parameters for which Drover has another way. */
const REPLACED_PARAMETERS = new Map([
  ["secret-key", "set secretKeyFile instead"],
  ["compression", "set the cache's compression key instead"],
  ["multipart-upload", "large files are always sent in parts"],
]);
const BUCKET_NAME = /^[A-Za-z0-9][\w.-]*$/;

/** Reads a cache's URL in Nix's spelling. Errors do not repeat it, as it may hold a password. */
export function parseCacheUrl(text: string): CacheLocation {
  if (!/^(s3|file|https?):\/\//.test(text)) {
    throw new CacheUrlError("a cache's URL must begin with s3://, file://, http:// or https://");
  }
  if (!URL.canParse(text)) throw new CacheUrlError("the cache's URL has no valid host or port");
  const url = new URL(text);
  if (url.username !== "" || url.password !== "") {
    throw new CacheUrlError(
      "a cache's URL is shown in logs, so it may not hold a user name or password. " +
        "Use tokenFile for HTTP, or an AWS profile for S3",
    );
  }
  if (text.includes("#")) throw new CacheUrlError('write "#" as %23 in a cache\'s URL');
  checkParameters(url);
  if (url.protocol === "s3:") return s3Location(url);
  if (url.protocol === "file:") return { kind: "file", directory: directoryOf(url) };
  return { kind: "http", base: url.origin + url.pathname.replace(/\/+$/, "") };
}

function checkParameters(url: URL): void {
  const known = [...(url.protocol === "s3:" ? S3_PARAMETERS : []), ...READER_PARAMETERS];
  for (const [name, value] of url.searchParams) {
    const parameter = `the parameter ${JSON.stringify(name)} of the cache's URL`;
    if (!known.includes(name)) {
      const remedy = REPLACED_PARAMETERS.get(name) ?? `expected one of ${known.join(", ")}`;
      throw new CacheUrlError(`${parameter} is not supported: ${remedy}`);
    }
    if (value === "") throw new CacheUrlError(`${parameter} is empty`);
  }
}

function directoryOf(url: URL): string {
  if (url.host !== "") {
    throw new CacheUrlError("a file:// URL needs an absolute path, as in file:///var/cache/nix");
  }
  return decodedPath(url) || "/";
}

/** The path without slashes at its end. */
function decodedPath(url: URL): string {
  try {
    return decodeURIComponent(url.pathname).replace(/\/+$/, "");
  } catch {
    throw new CacheUrlError('write "%" as %25 in a cache\'s URL');
  }
}

function s3Location(url: URL): S3Location {
  if (!BUCKET_NAME.test(url.host)) {
    throw new CacheUrlError(
      "an s3:// URL must begin with a bucket's name, as in s3://bucket?endpoint=host:9000",
    );
  }
  const parameters = url.searchParams;
  const endpoint = endpointOf(parameters);
  const style = choice(parameters, "addressing-style", ["auto", "path", "virtual"]);
  const folder = decodedPath(url).slice(1);
  return {
    kind: "s3",
    bucket: url.host,
    prefix: folder === "" ? "" : `${folder}/`,
    // This is Nix's default, whatever the AWS profile says.
    region: parameters.get("region") ?? "us-east-1",
    endpoint,
    pathStyle: style === "path" || (style === "auto" && endpoint !== undefined),
    profile: parameters.get("profile") ?? undefined,
    storageClass: parameters.get("storage-class") ?? undefined,
  };
}

function endpointOf(parameters: URLSearchParams): string | undefined {
  const scheme = choice(parameters, "scheme", ["https", "http"]);
  const given = parameters.get("endpoint");
  if (given === null) return undefined;
  const text = given.includes("://") ? given : `${scheme}://${given}`;
  const url = /^https?:\/\//.test(text) && URL.canParse(text) ? new URL(text) : undefined;
  if (url === undefined || url.username !== "" || url.password !== "") {
    throw new CacheUrlError("the cache's endpoint must be HOST, HOST:PORT or an http(s):// URL");
  }
  return url.origin + url.pathname.replace(/\/+$/, "");
}

/** The first of `allowed` is the default. */
function choice(parameters: URLSearchParams, name: string, allowed: [string, ...string[]]): string {
  const value = parameters.get(name) ?? allowed[0];
  if (allowed.includes(value)) return value;
  throw new CacheUrlError(
    `the cache's ${name} is ${JSON.stringify(value)}, expected ${allowed.join(" or ")}`,
  );
}
