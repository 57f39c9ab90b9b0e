import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import type { IncomingMessage, OutgoingHttpHeaders } from "node:http";
import https from "node:https";
import { Readable } from "node:stream";
import { decodeText, parseToken } from "../../machines/index.ts";
import type { HttpLocation } from "./cache-url.ts";
import { HttpAgents, http } from "./http-agents.ts";
import { netrcLogin } from "./netrc.ts";
import {
  CacheRefusal,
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
import { retryRequest } from "./retry-request.ts";
import { readListing } from "./webdav-listing.ts";

/** Like Nix, we read 403 as absent: a bucket that may not be listed answers so. */
const ABSENT = [403, 404, 410];
const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 5;
const PRECONDITION_FAILED = 412;
/** How WebDAV servers answer a PUT into a folder that does not exist. The last is nginx's. */
const NO_FOLDER = [404, 409, 500];
const MULTI_STATUS = 207;

interface CacheRequest {
  readonly method: "GET" | "HEAD" | "PUT" | "DELETE" | "MKCOL" | "PROPFIND";
  readonly url: URL;
  readonly headers?: OutgoingHttpHeaders;
  readonly body?: ObjectBody;
  readonly signal: AbortSignal;
}

interface CacheResponse {
  readonly status: number;
  readonly location: string | undefined;
  readonly body: Buffer;
  readonly isPage: boolean;
}

/** A cache that is read by GET and written by PUT. It owns the connections that it keeps open. */
export class HttpStore implements ObjectStore {
  readonly base: string;
  readonly #agents: HttpAgents;

  constructor(
    readonly location: HttpLocation,
    readonly options: ObjectStoreOptions,
  ) {
    this.base = location.base;
    this.#agents = new HttpAgents(options, location.tls);
  }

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
      let { status, isPage } = await this.#send(request);
      if (NO_FOLDER.includes(status) && (await this.#makeFolders(key, signal)))
        ({ status, isPage } = await this.#send(request));
      if (status === PRECONDITION_FAILED) return "exists";
      if (status === 200 && isPage) throw pageError(request);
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

  async *list(folder: string, signal: AbortSignal): AsyncGenerator<ListedObject> {
    const url = new URL(`${folder ? this.#urlOf(folder.slice(0, -1)) : this.base}/`);
    const request: CacheRequest = { method: "PROPFIND", url, headers: { depth: "1" }, signal };
    const incoming = await retryRequest(this.options, async () => {
      const answer = await this.#explained(request, () => this.#start(request));
      if (answer.statusCode === MULTI_STATUS) return answer;
      answer.resume();
      if (answer.statusCode === 404 && folder) return undefined;
      throw this.#refusal(request, answer.statusCode ?? 0);
    });
    if (incoming) yield* readListing(incoming, url, folder);
  }

  delete(key: string, signal: AbortSignal): Promise<void> {
    const request: CacheRequest = { method: "DELETE", url: this.#urlOf(key), signal };
    return retryRequest(this.options, async () => {
      const { status, isPage } = await this.#send(request);
      if (status === 200 && isPage) throw pageError(request);
      if (status >= 300 && status !== 404) throw this.#refusal(request, status);
    });
  }

  close(): void {
    this.#agents.close();
  }

  /** Says whether it has made the key's folder. If another request has, the next try finds it. */
  async #makeFolders(key: string, signal: AbortSignal): Promise<boolean> {
    const parts = keyParts(key).slice(0, -1).map(encodeURIComponent);
    let status = 0;
    for (let depth = 0; depth <= parts.length; depth++) {
      const url = new URL([this.base, ...parts.slice(0, depth), ""].join("/"));
      ({ status } = await this.#send({ method: "MKCOL", url, signal }));
    }
    return status === 201;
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
      const { status, location, body, isPage } = await this.#send({ ...request, url });
      // The caller of a GET judges the contents, since not every server knows their type.
      if (status === 200 && isPage && request.method === "HEAD") throw pageError(request);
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

  #send(request: CacheRequest): Promise<CacheResponse> {
    return this.#explained(request, async () => {
      const incoming = await this.#start(request);
      const { statusCode: status = 0, headers, destroyed } = incoming;
      const body = destroyed ? Buffer.alloc(0) : await readSmallObject(incoming, "the answer");
      const isPage =
        headers["content-type"]?.startsWith("text/html") === true &&
        headers["content-length"] !== "0";
      return { status, location: headers.location, body, isPage };
    });
  }

  #explained<T>(request: CacheRequest, exchange: () => Promise<T>): Promise<T> {
    return exchange().catch((error: NodeJS.ErrnoException) => {
      request.signal.throwIfAborted();
      throw new Error(`${describe(request)}: ${error.message || error.code}`, { cause: error });
    });
  }

  /** Resolves when the answer begins. */
  async #start({ method, url, body, signal, ...request }: CacheRequest): Promise<IncomingMessage> {
    const timeout = this.options.stallMs ?? DEFAULT_STALL_MS;
    // Some CDNs answer a request without a name with 403, which would be read as absent.
    const headers = {
      "user-agent": "Drover",
      ...request.headers,
      ...(await this.#authorization(url)),
    };
    const agent = await this.#agents.for(url);
    const client = url.protocol === "https:" ? https : http;
    signal.throwIfAborted();
    return new Promise((resolve, reject) => {
      const outgoing = client.request(url, { method, headers, agent, signal, timeout });
      let incoming: IncomingMessage | undefined;
      outgoing.on("timeout", () => {
        const error = new Error(`nothing was sent or received for ${timeout / 1000} s`);
        (incoming ?? outgoing).destroy(error);
      });
      outgoing.on("error", reject);
      outgoing.on("response", (answer: IncomingMessage) => {
        incoming = answer;
        // A server may refuse a PUT before it has read it all. The rest is then not sent.
        if (!outgoing.writableEnded) answer.destroy();
        resolve(answer);
      });
      if (body === undefined || Buffer.isBuffer(body)) return void outgoing.end(body);
      const source = Readable.from(readBody(body), { objectMode: false });
      source.on("error", (error) => outgoing.destroy(error));
      outgoing.on("close", () => source.destroy());
      source.pipe(outgoing);
    });
  }

  /** The token and the URL's password do not follow a redirect to another server. */
  async #authorization(url: URL): Promise<OutgoingHttpHeaders> {
    const { tokenFile } = this.options;
    const isOwn = url.origin === new URL(this.base).origin;
    if (tokenFile === undefined || !isOwn) {
      const login = (isOwn && this.location.login) || (await this.#netrcLogin(url));
      return login ? { authorization: `Basic ${Buffer.from(login).toString("base64")}` } : {};
    }
    try {
      return { authorization: `Bearer ${parseToken(decodeText(await readFile(tokenFile)))}` };
    } catch (error) {
      throw new Error(`cannot read the token in ${tokenFile}: ${(error as Error).message}`);
    }
  }

  /** The file is read each time, so that it can be changed. Most hosts have none. */
  async #netrcLogin({ hostname }: URL): Promise<string | undefined> {
    const file = this.options.nixSettings?.get("netrc-file");
    const bytes =
      file && existsSync(file) ? await readFile(file).catch(() => undefined) : undefined;
    return bytes && netrcLogin(decodeText(bytes), hostname);
  }

  /** The server's own words are left out, since they may repeat the token. */
  #refusal(request: CacheRequest, status: number): CacheRefusal {
    const answer = `${status} ${http.STATUS_CODES[status] ?? ""}`.trim();
    return new CacheRefusal(
      `${describe(request)}: ${answer}${this.#remedy(request, status)}`,
      status,
    );
  }

  #remedy({ method }: CacheRequest, status: number): string {
    const { tokenFile } = this.options;
    if (REDIRECTS.includes(status)) return ". Set the URL to where the cache has moved";
    if (method === "PROPFIND" && status !== 401) return ". Listing a cache needs WebDAV";
    if (status !== 401 && status !== 403) return "";
    if (tokenFile === undefined)
      return ". If the cache wants a login, set tokenFile or Nix's netrc-file";
    return `. The cache does not allow this with the token in ${tokenFile}`;
  }
}

/** A redirect's query may hold a signature, so it is not shown. */
const describe = ({ method, url }: CacheRequest): string =>
  `${method} ${url.origin}${url.pathname}`;

const pageError = (request: CacheRequest): Error =>
  new Error(`${describe(request)}: the answer is a web page. Does the server want a login?`);
