import { readFile } from "node:fs/promises";
import type Http from "node:http";
import type { IncomingMessage, OutgoingHttpHeaders } from "node:http";
import https from "node:https";
import { createRequire } from "node:module";
import { Readable } from "node:stream";
import { decodeText, parseToken } from "../../machines/index.ts";
import {
  CacheRefusal,
  DEFAULT_STALL_MS,
  keyParts,
  type ObjectBody,
  type ObjectStore,
  type ObjectStoreOptions,
  sizeOf,
} from "./object-store.ts";
import { readBody } from "./read-body.ts";
import { readSmallObject } from "./read-small-object.ts";
import { retryRequest } from "./retry-request.ts";

// Node 22 loads all of `fetch` for an import of this module, which ends it under `ulimit -v`.
const http = createRequire(import.meta.url)("node:http") as typeof Http;

/** Like Nix, we read 403 as absent: a bucket that may not be listed answers so. */
const ABSENT = [403, 404, 410];
const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 5;
const PRECONDITION_FAILED = 412;

interface CacheRequest {
  readonly method: "GET" | "HEAD" | "PUT";
  readonly url: URL;
  readonly headers?: OutgoingHttpHeaders;
  readonly body?: ObjectBody;
  readonly signal: AbortSignal;
}

interface CacheResponse {
  readonly status: number;
  readonly location: string | undefined;
  readonly body: Buffer;
}

/** A cache that is read by GET and written by PUT. It owns the connections that it keeps open. */
export class HttpStore implements ObjectStore {
  readonly #httpAgent = new http.Agent({ keepAlive: true });
  readonly #httpsAgent = new https.Agent({ keepAlive: true });

  constructor(
    readonly base: string,
    readonly options: ObjectStoreOptions,
  ) {}

  async put(
    key: string,
    body: ObjectBody,
    contentType: string,
    signal: AbortSignal,
  ): Promise<"created" | "exists"> {
    const headers = {
      "content-type": contentType,
      "content-length": sizeOf(body),
      "if-none-match": "*",
    };
    const request: CacheRequest = { method: "PUT", url: this.#urlOf(key), headers, body, signal };
    return retryRequest(this.options, async () => {
      const { status } = await this.#send(request);
      if (status === PRECONDITION_FAILED) return "exists";
      if (status >= 200 && status < 300) return "created";
      throw this.#refusal(request, status);
    });
  }

  async has(key: string, signal: AbortSignal): Promise<boolean> {
    return (await this.#read({ method: "HEAD", url: this.#urlOf(key), signal })) !== undefined;
  }

  async get(key: string, signal: AbortSignal): Promise<Buffer | undefined> {
    return await this.#read({ method: "GET", url: this.#urlOf(key), signal });
  }

  close(): void {
    this.#httpAgent.destroy();
    this.#httpsAgent.destroy();
  }

  #urlOf(key: string): URL {
    return new URL(`${this.base}/${keyParts(key).map(encodeURIComponent).join("/")}`);
  }

  #read(request: CacheRequest): Promise<Buffer | undefined> {
    return retryRequest(this.options, () => this.#followRedirects(request));
  }

  async #followRedirects(request: CacheRequest): Promise<Buffer | undefined> {
    let url = request.url;
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const { status, location, body } = await this.#send({ ...request, url });
      if (status === 200) return body;
      if (ABSENT.includes(status)) return undefined;
      if (!REDIRECTS.includes(status) || location === undefined) {
        throw this.#refusal(request, status);
      }
      const next = new URL(location, url);
      if (next.protocol !== "https:" && next.protocol !== url.protocol) {
        throw new Error(`${describe(request)}: refusing a redirect to ${next.protocol}//`);
      }
      url = next;
    }
    throw new Error(`${describe(request)}: more than ${MAX_REDIRECTS} redirects`);
  }

  async #send(request: CacheRequest): Promise<CacheResponse> {
    const headers = { ...request.headers, ...(await this.#authorization(request.url)) };
    request.signal.throwIfAborted();
    return this.#exchange({ ...request, headers }).catch((error: NodeJS.ErrnoException) => {
      request.signal.throwIfAborted();
      throw new Error(`${describe(request)}: ${error.message || error.code}`, { cause: error });
    });
  }

  #exchange({ method, url, headers, body, signal }: CacheRequest): Promise<CacheResponse> {
    const timeout = this.options.stallMs ?? DEFAULT_STALL_MS;
    const agent = url.protocol === "https:" ? this.#httpsAgent : this.#httpAgent;
    const client = url.protocol === "https:" ? https : http;
    return new Promise((resolve, reject) => {
      const outgoing = client.request(url, { method, headers, agent, signal, timeout });
      outgoing.on("timeout", () => {
        reject(new Error(`nothing was sent or received for ${timeout / 1000} s`));
        outgoing.destroy();
      });
      outgoing.on("error", reject);
      outgoing.on("response", (incoming: IncomingMessage) => {
        const head = { status: incoming.statusCode ?? 0, location: incoming.headers.location };
        // A server may refuse a PUT before it has read it all. The rest is then not sent.
        if (!outgoing.writableEnded) {
          resolve({ ...head, body: Buffer.alloc(0) });
          outgoing.destroy();
          return;
        }
        readSmallObject(incoming, "the answer").then((body) => resolve({ ...head, body }), reject);
      });
      if (body === undefined || Buffer.isBuffer(body)) return void outgoing.end(body);
      const source = Readable.from(readBody(body), { objectMode: false });
      source.on("error", (error) => outgoing.destroy(error));
      outgoing.on("close", () => source.destroy());
      source.pipe(outgoing);
    });
  }

  /** The token does not follow a redirect to another server. */
  async #authorization(url: URL): Promise<OutgoingHttpHeaders> {
    const { tokenFile } = this.options;
    if (tokenFile === undefined || url.origin !== new URL(this.base).origin) return {};
    try {
      return { authorization: `Bearer ${parseToken(decodeText(await readFile(tokenFile)))}` };
    } catch (error) {
      throw new Error(`cannot read the token in ${tokenFile}: ${(error as Error).message}`);
    }
  }

  /** The server's own words are left out, since they may repeat the token. */
  #refusal(request: CacheRequest, status: number): CacheRefusal {
    const answer = `${status} ${http.STATUS_CODES[status] ?? ""}`.trim();
    return new CacheRefusal(`${describe(request)}: ${answer}${this.#remedy(status)}`, status);
  }

  #remedy(status: number): string {
    const { tokenFile } = this.options;
    if (REDIRECTS.includes(status)) return ". Set the URL to where the cache has moved";
    if (status !== 401 && status !== 403) return "";
    if (tokenFile === undefined) return ". If the cache wants a token, set tokenFile";
    return `. The cache does not allow this with the token in ${tokenFile}`;
  }
}

/** A redirect's query may hold a signature, so it is not shown. */
const describe = ({ method, url }: CacheRequest): string =>
  `${method} ${url.origin}${url.pathname}`;
