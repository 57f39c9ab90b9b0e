import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdirSync, readdirSync, utimesSync } from "node:fs";
import { createServer } from "node:http";
import { connect } from "node:net";
import { join } from "node:path";
import { ListMultipartUploadsCommand } from "@aws-sdk/client-s3";
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import {
  MAX_GET_BYTES,
  type ObjectBody,
  type ObjectStore,
} from "../../src/publish/cache/object-store.ts";
import { openObjectStore } from "../../src/publish/cache/open-object-store.ts";
import { MAX_SINGLE_PUT_BYTES } from "../../src/publish/cache/s3-parts.ts";
import { systemClock } from "../../src/time/index.ts";
import { leftOut, MINIO } from "../farm/forge.ts";
import { startHttpCache } from "../farm/http-cache.ts";
import { Lab } from "../farm/lab.ts";
import { AWS_ENV, s3Url, startMinio } from "../farm/minio.ts";
import { startNginx, WEBDAV } from "../farm/nginx.ts";

const { signal } = new AbortController();
const TEXT = "text/plain";
const LARGE = randomBytes(MAX_SINGLE_PUT_BYTES + 12_345);
const x = Buffer.from("x");
let lab: Lab;
let large: ObjectBody;

const spool = (name, bytes) => ({ file: lab.write(name, bytes), size: bytes.length });

async function open(url, options) {
  const clock = { ...systemClock, sleep: async () => {} };
  const store = await openObjectStore(url, { clock, ...options });
  lab.defer(() => store.close());
  return store;
}

beforeAll(() => {
  lab = new Lab();
  large = spool("large", LARGE);
  for (const [name, value] of Object.entries(AWS_ENV)) vi.stubEnv(name, value);
  for (const name of ["AWS_PROFILE", "AWS_SESSION_TOKEN"]) vi.stubEnv(name, undefined);
});
afterAll(() => lab.close());

/** What every back end must do. */
function contract(openStore) {
  let store: ObjectStore;
  beforeAll(async () => {
    store = await openStore();
  });

  test("has what was put, under any name that a store path can have", async () => {
    const key = "log/abc-a+b?c=d.drv";
    expect([await store.has(key, signal), await store.get(key, signal)]).toEqual([
      false,
      undefined,
    ]);
    expect(await store.put(key, x, TEXT, signal)).toBe("created");
    expect([await store.has(key, signal), await store.get(key, signal)]).toEqual([true, x]);
  });

  test.each([0, 1, 3_000_000])("takes a file of %i bytes, and never overwrites", async (size) => {
    const [key, bytes] = [`nar/${size}`, randomBytes(size)];
    expect(await store.put(key, spool("first", bytes), TEXT, signal)).toBe("created");
    expect(await store.put(key, spool("second", randomBytes(size)), TEXT, signal)).toBe("exists");
    expect(await store.put(key, x, TEXT, signal)).toBe("exists");
    expect((await store.get(key, signal)).equals(bytes)).toBe(true);
  });

  test("takes a large file, once", async () => {
    expect(await store.put("nar/large", large, TEXT, signal)).toBe("created");
    expect(await store.put("nar/large", large, TEXT, signal)).toBe("exists");
    expect((await store.get("nar/large", signal)).equals(LARGE)).toBe(true);
  });

  test("lets one of several writers win", async () => {
    const bodies = [..."abcd"].map((letter) => Buffer.from(letter));
    const results = await Promise.all(bodies.map((body) => store.put("race", body, TEXT, signal)));
    expect(results.toSorted()).toEqual(["created", "exists", "exists", "exists"]);
    expect(await store.get("race", signal)).toEqual(bodies[results.indexOf("created")]);
  });

  test("stores nothing of a put that is cancelled or whose file is wrong", async () => {
    const controller = new AbortController();
    const cancelled = store.put("no", large, TEXT, controller.signal);
    controller.abort();
    await expect(cancelled).rejects.toThrow(/aborted/);
    const short = { ...spool("short", x), size: 2 };
    await expect(store.put("no", short, TEXT, signal)).rejects.toThrow("has 1 bytes, not 2");
    await expect(store.put("no", { file: "/nonexistent", size: 1 }, TEXT, signal)).rejects.toThrow(
      "ENOENT",
    );
    expect(await store.has("no", signal)).toBe(false);
  });

  test.each(["../up", "/root", "a//b", ""])("refuses the key %j", async (key) => {
    await expect(store.put(key, x, TEXT, signal)).rejects.toThrow("not the name of an object");
    await expect(store.get(key, signal)).rejects.toThrow("not the name of an object");
  });
}

/** What trimming needs. */
function listingContract(openStore) {
  test("lists one folder at a time, and deletes", async () => {
    const store = await openStore();
    const list = async (folder) => {
      const found = [];
      for await (const object of store.list(folder, signal)) found.push(object);
      return found.sort((a, b) => a.key.localeCompare(b.key));
    };
    for (const key of ["listed/a+b?c=d&e:!.drv", "listed/deep/er"])
      await store.put(key, x, TEXT, signal);
    const [file, folder, ...rest] = await list("listed/");
    expect([file.key, file.size, folder.key, rest]).toEqual([
      "listed/a+b?c=d&e:!.drv",
      1,
      "listed/deep/",
      [],
    ]);
    expect(Math.abs(file.modifiedAt - Date.now())).toBeLessThan(600_000);
    expect((await list("")).map(({ key }) => key)).toContain("listed/");
    for (const key of [file.key, file.key]) await store.delete(key, signal);
    expect([await store.has(file.key, signal), await list("absent/")]).toEqual([false, []]);
  });
}

describe("a cache in nginx", () => {
  listingContract(async () => open(`${(await startNginx(lab, WEBDAV)).url}/team`));

  test("is reached with Nix's certificates and netrc file, and through a proxy", async () => {
    const users = lab.write("users", "me:{PLAIN}hunter2\n");
    const { url, cert } = await startNginx(
      lab,
      `${WEBDAV} auth_basic x; auth_basic_user_file ${users};`,
      { tls: true },
    );
    const put = async (at, settings) =>
      (await open(at, { nixSettings: new Map(Object.entries(settings)) })).put(
        "a",
        x,
        TEXT,
        signal,
      );
    await expect(put(url, {})).rejects.toThrow("self-signed");
    await expect(put(url, { "ssl-cert-file": cert })).rejects.toThrow(/401.*netrc-file/);
    await put(url.replace("//", "//me:hunter2@"), { "ssl-cert-file": cert });

    const tunnels = [];
    const proxy = createServer().on("connect", ({ url: target }, socket) => {
      const far = connect(Number(target.split(":")[1]), "127.0.0.1", () =>
        socket.write("HTTP/1.1 200 OK\r\n\r\n"),
      );
      tunnels.push(target);
      socket
        .on("error", () => {})
        .pipe(far)
        .on("error", () => {})
        .pipe(socket);
    });
    await once(proxy.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void proxy.close());
    vi.stubEnv("https_proxy", `http://127.0.0.1:${proxy.address().port}`);
    vi.stubEnv("NIX_SSL_CERT_FILE", cert);
    onTestFinished(
      () => void vi.stubEnv("https_proxy", undefined).stubEnv("NIX_SSL_CERT_FILE", undefined),
    );
    await put(url, {
      "netrc-file": lab.write("netrc", "machine 127.0.0.1 login me password hunter2"),
    });
    expect(tunnels).toEqual([url.slice(8)]);
  });

  test("is not taken for a cache while it shows a login page", async () => {
    const { url, port } = await startNginx(
      lab,
      `default_type text/html; location / { return 302 /login; } location /login { return 200 "<html>"; } location /s3 { return 502; }`,
    );
    await expect((await open(url)).has("a", signal)).rejects.toThrow("a web page");
    const page = await startHttpCache(lab);
    page.intercept = (_, response) =>
      response.writeHead(200, { "content-type": "text/html" }).end("<html>");
    await expect((await open(page.url)).put("a", x, TEXT, signal)).rejects.toThrow("a web page");
    await expect((await open(s3Url(port, "s3"))).get("a", signal)).rejects.toThrow(
      "502, with a web page",
    );
  });
});

describe("a file:// cache", () => {
  contract(() => open(`file://${lab.dir}/new/cache`));
  listingContract(() => open(`file://${lab.dir}/new/cache`));

  test("leaves no temporary file, and removes those that a killed writer left", async () => {
    const folder = join(lab.dir, "swept/nar");
    mkdirSync(folder, { recursive: true });
    utimesSync(lab.write("swept/nar/.drover-tmp-old", ""), 1, 1);
    lab.write("swept/nar/.drover-tmp-busy", "");
    const store = await open(`file://${lab.dir}/swept`);
    await store.put("nar/a", x, TEXT, signal);
    await expect(store.put("nar/b", { ...large, size: 1 }, TEXT, signal)).rejects.toThrow();
    expect(readdirSync(folder)).toEqual([".drover-tmp-busy", "a"]);
  });
});

describe("an HTTP cache", () => {
  const start = async (options) => {
    const cache = await startHttpCache(lab, { token: "hunter2" });
    const tokenFile = lab.write(`token-${cache.port}`, "hunter2\n");
    return { cache, tokenFile, store: await open(cache.url, { tokenFile, ...options }) };
  };
  contract(async () => (await start()).store);

  test("keeps its connection, and replaces one that the server has closed", async () => {
    const { cache, store } = await start();
    await store.put("a", x, TEXT, signal);
    await store.has("b", signal);
    await store.get("a", signal);
    expect(cache.connections).toBe(1);
    cache.intercept = (request) => cache.connections === 1 && request.socket.destroy();
    expect(await store.put("b", spool("b", x), TEXT, signal)).toBe("created");
  });

  test("reads 403 as absent, but reports it for a PUT, and takes a new token", async () => {
    const { cache, store, tokenFile } = await start();
    lab.write(`token-${cache.port}`, "stale");
    await expect(store.put("a", large, TEXT, signal)).rejects.toMatchObject({
      status: 403,
      message: `PUT ${cache.url}/a: 403 Forbidden. The cache does not allow this with the token in ${tokenFile}`,
    });
    lab.write(`token-${cache.port}`, "two\nlines");
    await expect(store.has("a", signal)).rejects.toThrow("must hold just a token");
    lab.write(`token-${cache.port}`, Buffer.from("\ufeffhunter2\r\n", "utf16le"));
    expect(await store.put("a", x, TEXT, signal)).toBe("created");
    cache.intercept = (_, response) => response.writeHead(403).end();
    expect(await store.has("a", signal)).toBe(false);
    cache.intercept = (_, response) => response.writeHead(503).end();
    await expect(store.has("a", signal)).rejects.toThrow("503 Service Unavailable");
  });

  test("follows a read to another server without the token, and never a write", async () => {
    const [{ cache, store }, other] = [await start(), await startHttpCache(lab)];
    other.objects.set("a", x);
    cache.intercept = ({ url }, response) =>
      response.writeHead(307, { location: other.url + url }).end();
    expect(await store.get("a", signal)).toEqual(x);
    await expect(store.put("b", x, TEXT, signal)).rejects.toThrow("307");
    expect(other.requests.map(({ headers }) => headers.authorization)).toEqual([undefined]);
    cache.intercept = ({ url }, response) => response.writeHead(302, { location: url }).end();
    await expect(store.get("a", signal)).rejects.toThrow("more than 5 redirects");
  });

  test("refuses an answer that is too long", async () => {
    const { cache, store } = await start();
    cache.objects.set("huge", Buffer.alloc(MAX_GET_BYTES + 1));
    await expect(store.get("huge", signal)).rejects.toThrow("larger than 64 MiB");
  });
});

test.each([
  ["HTTP", ({ url }) => url],
  ["S3", ({ port }) => s3Url(port)],
])("a request over %s fails when the server falls silent", async (_, urlOf) => {
  const cache = await startHttpCache(lab);
  const store = await open(urlOf(cache), { stallMs: 50 });
  cache.intercept = () => true;
  await expect(store.put("a", x, TEXT, signal)).rejects.toThrow(/nothing was sent|time/);
  cache.intercept = (_, response) => response.writeHead(200).write("half") || true;
  await expect(store.get("a", signal)).rejects.toThrow(/^GET /);
});

test.each([
  ["HTTP", ({ url }) => url],
  ["S3", ({ port }) => s3Url(port)],
])("a request over %s is tried four times, unless the refusal will last", async (_, urlOf) => {
  const cache = await startHttpCache(lab);
  const store = await open(urlOf(cache));
  const triesOf = async (intercept) => {
    const before = cache.requests.length;
    cache.intercept = intercept;
    await expect(store.put("a", x, TEXT, signal)).rejects.toThrow(/^PUT /);
    return cache.requests.length - before;
  };
  expect(await triesOf((request) => request.socket.destroy())).toBe(4);
  expect(await triesOf((_, response) => response.writeHead(503).end())).toBe(4);
  expect(await triesOf((_, response) => response.writeHead(403).end())).toBe(1);
});

describe("an S3 service with quirks", () => {
  const refuse = (response, status, code) =>
    response.writeHead(status).end(`<Error><Code>${code}</Code><Message>No.</Message></Error>`);

  test("gets a file again after SlowDown, with Content-MD5 and no newer checksum", async () => {
    const cache = await startHttpCache(lab);
    cache.intercept = (_, response) =>
      cache.requests.length < 3 && refuse(response, 503, "SlowDown");
    const store = await open(s3Url(cache.port));
    expect(await store.put("a", spool("a", x), TEXT, signal)).toBe("created");
    expect([...cache.objects.values()]).toEqual([x]);
    const names = Object.keys(cache.requests[2].headers);
    expect(names.filter((name) => /md5|checksum|trailer|content-enc/.test(name))).toEqual([
      "content-md5",
    ]);
  });

  test("is asked before each write if it lacks conditional ones", async () => {
    const cache = await startHttpCache(lab);
    cache.intercept = (request, response) => {
      request.url = request.url.split("?")[0];
      return request.headers["if-none-match"] && refuse(response, 501, "NotImplemented");
    };
    const store = await open(s3Url(cache.port));
    expect(await store.put("a", x, TEXT, signal)).toBe("created");
    expect(await store.put("a", Buffer.from("y"), TEXT, signal)).toBe("exists");
    expect([...cache.objects.values()]).toEqual([x]);
  });

  test("has its upload aborted when the completion fails under the status 200", async () => {
    const cache = await startHttpCache(lab);
    cache.intercept = (request, response) =>
      request.resume().on("end", () => {
        if (request.url.includes("?uploads")) response.end("<R><UploadId>1</UploadId></R>");
        else if (request.method === "POST") refuse(response, 200, "InternalError");
        else response.writeHead(200, { etag: '"1"' }).end();
      });
    const store = await open(s3Url(cache.port));
    await expect(store.put("a", large, TEXT, signal)).rejects.toThrow("InternalError");
    expect(cache.requests.at(-1).method).toBe("DELETE");
  });
});

describe.skipIf(leftOut("an s3:// cache in MinIO", MINIO))("an s3:// cache in MinIO", () => {
  let minio: Awaited<ReturnType<typeof startMinio>>;
  contract(async () => {
    minio = await startMinio(lab);
    return open(minio.url);
  });
  listingContract(() => open(minio.url.replace("?", "/folder?")));

  test("serves what came in parts to anyone, with its type and no encoding", async () => {
    const store = await open(minio.url.replace("?", "/sub?"));
    await store.put("nar/parts", large, "application/x-nix-nar", signal);
    const { headers } = await fetch(`${minio.publicUrl}/sub/nar/parts`, { method: "HEAD" });
    expect(headers.get("etag")).toMatch(/-3"$/);
    expect(headers.get("content-type")).toBe("application/x-nix-nar");
    expect(headers.get("content-encoding")).toBe(null);
  });

  test("sends a part again after a reset, and aborts an upload that is cancelled", async () => {
    const link = await lab.link(minio, 0);
    const store = await open(s3Url(link.port));
    link.after("sent", 1e6, () => link.cut());
    expect(await store.put("reset", large, TEXT, signal)).toBe("created");
    expect((await store.get("reset", signal)).equals(LARGE)).toBe(true);

    const controller = new AbortController();
    link.after("sent", link.sent + 1e6, () => controller.abort());
    await expect(store.put("cancelled", large, TEXT, controller.signal)).rejects.toThrow("aborted");
    const listing = new ListMultipartUploadsCommand({ Bucket: "cache", Prefix: "cancelled" });
    expect((await minio.client.send(listing)).Uploads ?? []).toEqual([]);
  });

  test("names a missing bucket and wrong credentials, and reads a profile", async () => {
    const missing = await open(s3Url(minio.port, "missing"));
    await expect(missing.get("a", signal)).rejects.toThrow("GET s3://missing/a: 404 NoSuchBucket");
    const profile = "[wrong]\naws_access_key_id = dummy\naws_secret_access_key = other\n";
    vi.stubEnv("AWS_SHARED_CREDENTIALS_FILE", lab.write("credentials", profile));
    const store = await open(`${minio.url}&profile=wrong`);
    await expect(store.put("a", x, TEXT, signal)).rejects.toThrow("403 SignatureDoesNotMatch");
    await expect(store.has("a", signal)).rejects.toThrow("HEAD s3://cache/a: 403. Check the cred");
    lab.write("credentials", profile.replace("other", AWS_ENV.AWS_SECRET_ACCESS_KEY));
    expect(await store.put("a", x, TEXT, signal)).toBe("created");
  });
});
