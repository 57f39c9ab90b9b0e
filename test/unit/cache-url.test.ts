import fc from "fast-check";
import { describe, expect, test } from "vitest";
import {
  CacheUrlError,
  cacheParameters,
  parseCacheUrl,
} from "../../src/publish/cache/cache-url.ts";
import { netrcLogin } from "../../src/publish/cache/netrc.ts";
import { MAX_SINGLE_PUT_BYTES, partsOf } from "../../src/publish/cache/s3-parts.ts";

describe("a cache's URL", () => {
  test.each([
    ["file:///var/my%20cache/", { kind: "file", directory: "/var/my cache" }],
    ["https://example.org/a/?priority=10", { kind: "http", base: "https://example.org/a" }],
    ["s3://b", { bucket: "b", prefix: "", region: "us-east-1", pathStyle: false }],
    ["s3://b/x/y?region=r&profile=p", { prefix: "x/y/", region: "r", profile: "p" }],
    ["s3://b?endpoint=h:9000&scheme=http", { endpoint: "http://h:9000", pathStyle: true }],
    ["s3://b?endpoint=h&addressing-style=virtual", { endpoint: "https://h", pathStyle: false }],
    ["s3://b?region=&multipart-upload=true", { region: "us-east-1" }],
    ["https://me:p%40ss@h/c", { base: "https://h/c", login: "me:p@ss" }],
    ["s3://b?endpoint=http://h:1/", { endpoint: "http://h:1" }],
  ])("%s is read", (url, location) => {
    expect(parseCacheUrl(url)).toMatchObject(location);
  });

  test.each([
    ["/var/cache", "must begin with s3://"],
    ["file://cache/x", "absolute path"],
    ["file:///100%", "%25"],
    ["file:///a#b", "%23"],
    ["https://", "no valid host"],
    ["s3://me:hunter2@bucket", "may hold a user name and password"],
    ["https://a.example https://b.example", "more than one URL"],
    ["https://a.example/,https://b.example", "more than one URL"],
    ["s3://b?endpoint=me:hunter2@h", "endpoint must be"],
    ["s3://localhost:9000/b", "bucket's name"],
    ["s3://b?regoin=r", "expected one of region"],
    ["s3://b?scheme=ftp", "expected https or http"],
  ])("%s is refused, and no secret is repeated", (url, cause) => {
    expect(() => parseCacheUrl(url)).toThrow(cause);
    expect(() => parseCacheUrl(url)).not.toThrow("hunter2");
  });

  test("any text gives a location or an error of ours", () => {
    const scheme = fc.constantFrom("s3://", "s3://b?endpoint=", "file://", "file:///", "http://");
    fc.assert(
      fc.property(scheme, fc.string(), (start, rest) => {
        let result: unknown;
        try {
          result = parseCacheUrl(start + rest).kind;
        } catch (error) {
          result = error;
        }
        expect(result instanceof CacheUrlError || start.startsWith(result)).toBe(true);
      }),
    );
  });
});

test("the parts of an object cover it and keep to S3's limits", () => {
  const size = fc.bigInt(BigInt(MAX_SINGLE_PUT_BYTES), 5n * 2n ** 40n).map(Number);
  fc.assert(
    fc.property(size, (bytes) => {
      const parts = partsOf(bytes);
      const sizes = new Set(parts.slice(0, -1).map(({ start, end }) => end - start));
      expect(parts.length).toBeLessThanOrEqual(10_000);
      expect(parts.every(({ start }, index) => start === (parts[index - 1]?.end ?? 0))).toBe(true);
      expect(parts.at(-1).end).toBe(bytes);
      expect(sizes.size).toBe(1);
      expect([...sizes][0]).toBeGreaterThanOrEqual(5 * 2 ** 20);
      expect([...sizes][0]).toBeLessThanOrEqual(5 * 2 ** 30);
    }),
    { numRuns: 30 },
  );
});

test("a URL's parameters are obeyed, or named as having no effect", () => {
  expect(
    cacheParameters(
      "s3://b?compression=gzip&secret-key=/a&secret-keys=/b,/c&priority=7&log-compression=br",
    ),
  ).toEqual({
    compression: "gzip",
    secretKeyFiles: ["/a", "/b", "/c"],
    priority: 7,
    warnings: ["the URL's log-compression=br has no effect"],
  });
  expect(cacheParameters("file:///c?compression=xz").warnings).toHaveLength(1);
});

test.each([
  [
    "machine other login a password b\nmachine h login c password d\ndefault login e password f",
    "c:d",
  ],
  ['# machine h login x\r\nmachine H\r\n\tpassword "a \\"b"\r\n', ':a "b'],
  ["machine other login a password machine\ndefault login e password f", "e:f"],
  ["macdef x\nmachine h login no\n\nmachine other login a", undefined],
])("the netrc file %j gives %s", (text, login) => {
  expect(netrcLogin(text, "h")).toBe(login);
});
