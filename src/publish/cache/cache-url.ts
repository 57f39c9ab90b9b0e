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

export interface HttpLocation {
  readonly kind: "http";
  /** It has no slash at its end. */
  readonly base: string;
  /** `USER:PASSWORD`, if the URL has them. */
  readonly login?: string | undefined;
  /** The files of a client certificate. */
  readonly tls?: { readonly cert: string; readonly key: string } | undefined;
}

/** What a URL's parameters say about what is written. */
export interface CacheParameters {
  readonly compression: "zstd" | "gzip" | "none" | undefined;
  readonly secretKeyFiles: readonly string[];
  readonly priority: number;
  /** One for each parameter that has no effect. */
  readonly warnings: readonly string[];
}

export type CacheLocation =
  { readonly kind: "file"; readonly directory: string } | HttpLocation | S3Location;

export class CacheUrlError extends Error {}

/** These are obeyed, or tell a Nix that reads the cache how to use it. */
const COMMON_PARAMETERS = [
  "compression",
  "secret-key",
  "secret-keys",
  "priority",
  "want-mass-query",
  "trusted",
  "store",
  "system-features",
  "path-info-cache-size",
  "local-nar-cache",
];
const HTTP_PARAMETERS = ["tls-certificate", "tls-private-key"];
const S3_PARAMETERS = [
  "region",
  "endpoint",
  "scheme",
  "profile",
  "addressing-style",
  "storage-class",
];
/** A cache works for every reader without what these ask for. */
const IGNORED_PARAMETERS = [
  "compression-level",
  "parallel-compression",
  "narinfo-compression",
  "ls-compression",
  "log-compression",
  "write-nar-listing",
  "index-debug-info",
  "multipart-upload",
  "multipart-chunk-size",
  "multipart-threshold",
  "buffer-size",
  "retry-delay",
  "retry-delay-rate-limited",
  "retry-max-delay",
  "retry-attempts",
];
const CODECS = ["zstd", "gzip", "none"] as const;
/** Nix's, which puts a cache after cache.nixos.org with its 40. */
const DEFAULT_PRIORITY = 50;
const BUCKET_NAME = /^[A-Za-z0-9][\w.-]*$/;

/** Reads a cache's URL in Nix's spelling. Errors do not repeat it, as it may hold a password. */
export function parseCacheUrl(text: string): CacheLocation {
  if (!/^(s3|file|https?):\/\//.test(text)) {
    throw new CacheUrlError("a cache's URL must begin with s3://, file://, http:// or https://");
  }
  if (/[\s,;]+\w+:\/\//.test(text.split("?")[0] ?? "") || /\s\w+:\/\//.test(text))
    throw new CacheUrlError("this is more than one URL. Give each a string of its own");
  if (!URL.canParse(text)) throw new CacheUrlError("the cache's URL has no valid host or port");
  if (text.includes("#")) throw new CacheUrlError('write "#" as %23 in a cache\'s URL');
  const url = withoutEmptyParameters(text);
  checkParameters(url);
  if (url.protocol.startsWith("http")) return httpLocation(url);
  if (url.username !== "" || url.password !== "")
    throw new CacheUrlError("only an http:// or https:// URL may hold a user name and password");
  return url.protocol === "s3:" ? s3Location(url) : { kind: "file", directory: directoryOf(url) };
}

/** For a URL that `parseCacheUrl` takes. */
export function cacheParameters(text: string): CacheParameters {
  const parameters = withoutEmptyParameters(text).searchParams;
  const compression = CODECS.find((codec) => codec === parameters.get("compression"));
  const isIgnored = (name: string): boolean =>
    IGNORED_PARAMETERS.includes(name) || (name === "compression" && !compression);
  const keys = ["secret-key", "secret-keys"].flatMap(
    (name) => parameters.get(name)?.split(",") ?? [],
  );
  return {
    compression,
    secretKeyFiles: keys.filter(Boolean),
    priority: Number(/^\d{1,9}$/.exec(parameters.get("priority") ?? "")?.[0] ?? DEFAULT_PRIORITY),
    warnings: [...parameters].flatMap(([name, value]) =>
      isIgnored(name) ? `the URL's ${name}=${value} has no effect` : [],
    ),
  };
}

/** An empty value stands for the default. */
function withoutEmptyParameters(text: string): URL {
  const url = new URL(text);
  for (const [name, value] of [...url.searchParams])
    if (value === "") url.searchParams.delete(name);
  return url;
}

function checkParameters(url: URL): void {
  const own = { "s3:": S3_PARAMETERS, "file:": [] }[url.protocol] ?? [];
  const known = [...own, ...COMMON_PARAMETERS, ...HTTP_PARAMETERS, ...IGNORED_PARAMETERS];
  const unknown = [...url.searchParams.keys()].find((name) => !known.includes(name));
  if (unknown !== undefined)
    throw new CacheUrlError(
      `the cache's URL has the parameter ${JSON.stringify(unknown)}, expected ` +
        `one of ${known.join(", ")}`,
    );
}

function httpLocation(url: URL): HttpLocation {
  const cert = url.searchParams.get("tls-certificate");
  const hasLogin = url.username !== "" || url.password !== "";
  return {
    kind: "http",
    base: url.origin + url.pathname.replace(/\/+$/, ""),
    login: hasLogin ? `${decoded(url.username)}:${decoded(url.password)}` : undefined,
    tls: cert ? { cert, key: url.searchParams.get("tls-private-key") ?? cert } : undefined,
  };
}

function directoryOf(url: URL): string {
  if (url.host !== "") {
    throw new CacheUrlError("a file:// URL needs an absolute path, as in file:///var/cache/nix");
  }
  return decodedPath(url) || "/";
}

/** The path without slashes at its end. */
function decodedPath(url: URL): string {
  return decoded(url.pathname).replace(/\/+$/, "");
}

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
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
