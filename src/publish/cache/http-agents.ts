import { existsSync, readFileSync } from "node:fs";
import type * as Http from "node:http";
import https from "node:https";
import { createRequire } from "node:module";
import {
  checkServerIdentity,
  createSecureContext,
  type PeerCertificate,
  rootCertificates,
} from "node:tls";
import { getProxyForUrl } from "proxy-from-env";
import type { HttpLocation } from "./cache-url.ts";
import type { ObjectStoreOptions } from "./object-store.ts";

// Node 22 loads all of `fetch` for an import of this module, which ends it under `ulimit -v`.
export const http = createRequire(import.meta.url)("node:http") as typeof Http;

/** Where Nix looks if no variable or setting names a file. */
const USUAL_BUNDLES = [
  "/etc/ssl/certs/ca-certificates.crt",
  "/nix/var/nix/profiles/default/etc/ssl/certs/ca-bundle.crt",
];

/** Owns the connections to each server. They use the authorities and proxies that Nix would. */
export class HttpAgents {
  readonly #agents = new Map<string, Promise<Http.Agent>>();

  constructor(
    readonly options: ObjectStoreOptions,
    readonly client?: HttpLocation["tls"],
  ) {}

  for({ origin }: URL): Promise<Http.Agent> {
    const agent = this.#agents.get(origin) ?? this.#create(origin);
    this.#agents.set(origin, agent);
    // A certificate's file may be there at the next try.
    agent.catch(() => this.#agents.delete(origin));
    return agent;
  }

  close(): void {
    for (const agent of this.#agents.values()) agent.then((open) => open.destroy()).catch(() => {});
  }

  async #create(origin: string): Promise<Http.Agent> {
    const proxy = getProxyForUrl(origin);
    if (proxy && !proxy.startsWith("http"))
      throw new Error("only http:// and https:// proxies can be used");
    const keepAlive = true;
    if (origin.startsWith("http:"))
      return proxy
        ? new (await import("http-proxy-agent")).HttpProxyAgent(proxy, { keepAlive })
        : new http.Agent({ keepAlive });
    const { cert, key } = this.client ?? {};
    const own = cert && key ? { cert: readFileSync(cert), key: readFileSync(key) } : {};
    const secureContext = createSecureContext({ ca: this.#authorities(), ...own });
    if (!proxy) return new https.Agent({ keepAlive, secureContext });
    const agent = new (await import("https-proxy-agent")).HttpsProxyAgent(proxy, {
      keepAlive,
      secureContext,
    });
    // The agent's own options reach only the connection to the proxy, and it forgets an IP address.
    const connect = agent.connect.bind(agent);
    const identify = (_: string, found: PeerCertificate): Error | undefined =>
      checkServerIdentity(new URL(origin).hostname, found);
    agent.connect = (request, options) =>
      connect(request, Object.assign(options, { secureContext, checkServerIdentity: identify }));
    return agent;
  }

  #authorities(): string[] {
    const { NIX_SSL_CERT_FILE, SSL_CERT_FILE, NODE_EXTRA_CA_CERTS } = process.env;
    const named = this.options.nixSettings?.get("ssl-cert-file");
    const files = [
      NIX_SSL_CERT_FILE || SSL_CERT_FILE,
      named,
      NODE_EXTRA_CA_CERTS,
      USUAL_BUNDLES.find(existsSync),
    ];
    const read = (file: string | undefined): string[] =>
      file && existsSync(file) ? [readFileSync(file, "latin1")] : [];
    return [...rootCertificates, ...[...new Set(files)].flatMap(read)];
  }
}
