import type { EventEmitter } from "node:events";
import type Http from "node:http";
import type { IncomingMessage, Server } from "node:http";
import { createRequire } from "node:module";
import type { AddressInfo } from "node:net";
import { pipeline } from "node:stream/promises";
import type { ProvisionerEvents } from "../provisioner/index.ts";
import type { SchedulerEvents } from "../scheduler/index.ts";
import { type AccessSettings, refuseHost, refuseLogs } from "./access.ts";
import { type BuildSource, buildRoute, graphRoute, historyRoute } from "./build-routes.ts";
import { gaugesOf } from "./gauges.ts";
import { buildLog, cacheInfo, LOG_PREFIX, type LogSource, logExcerpt } from "./log-routes.ts";
import { statusPage } from "./page.ts";
import { promClient } from "./prom-client.ts";
import { BadRequestError, Query } from "./query.ts";
import { type HttpReply, jsonReply, NOT_FOUND } from "./reply.ts";
import { countBuilds, countInstances } from "./series.ts";
import type { Status } from "./status.ts";

// Node 22 loads all of `fetch` for an import of this module, which ends it under `ulimit -v`.
const http = createRequire(import.meta.url)("node:http") as typeof Http;

const DEFAULT_WINDOW_SECONDS = 300;

export interface HttpSources {
  readonly scheduler: EventEmitter<SchedulerEvents>;
  readonly provisioner: EventEmitter<ProvisionerEvents>;
  readonly logs: LogSource;
  readonly builds: BuildSource;
  access(): AccessSettings;
  /** With the builds that finished in the last `windowSeconds`. */
  status(windowSeconds: number): Status;
}

/** Serves the read-only routes. Events are counted from this call on, even before it listens. */
export function httpServer(sources: HttpSources): Server {
  const { scheduler, provisioner, logs, builds, access, status } = sources;
  const { Registry } = promClient();
  const counters = new Registry();
  countBuilds(counters, scheduler);
  const keepPools = countInstances(counters, provisioner);

  async function route(request: IncomingMessage): Promise<HttpReply> {
    const { method, url = "", headers } = request;
    const refusal = refuseHost(access(), (server.address() as AddressInfo).address, headers);
    if (refusal) return refusal;
    if (method !== "GET" && method !== "HEAD")
      return { code: 405, headers: { allow: "GET, HEAD" }, body: "read-only\n" };
    if (url.startsWith(LOG_PREFIX))
      return refuseLogs(access(), headers, "Basic") ?? buildLog(logs, request);
    const [path = ""] = url.split("?");
    const query = new Query(url.slice(path.length));
    switch (path) {
      case "/": {
        const { html, policy } = await statusPage();
        return {
          type: "text/html; charset=utf-8",
          headers: { "content-security-policy": policy },
          body: html,
        };
      }
      case "/nix-cache-info":
        return cacheInfo();
      case "/healthz":
        return { body: "ok\n" };
      case "/status.json":
        return jsonReply(status(Number(query.text("window")) || DEFAULT_WINDOW_SECONDS));
      case "/build.json":
        return buildRoute(builds, query);
      case "/graph.json":
        return graphRoute(builds, query);
      case "/history.json":
        return historyRoute(builds, query);
      case "/log.json":
        return refuseLogs(access(), headers, "Bearer") ?? logExcerpt(logs, query);
      case "/metrics": {
        const now = status(0);
        keepPools(now.pools.map(({ name }) => name));
        return {
          type: counters.contentType,
          body: await Registry.merge([counters, gaugesOf(now)]).metrics(),
        };
      }
      default:
        return NOT_FOUND;
    }
  }

  const server = http.createServer(async (request, response) => {
    const {
      code = 200,
      type = "text/plain",
      headers,
      body,
    } = await route(request).catch(errorReply);
    response.writeHead(code, {
      "content-type": type,
      "cache-control": "no-store",
      "x-content-type-options": "nosniff",
      ...headers,
    });
    if (typeof body === "string") response.end(body);
    // A stream that fails breaks the connection, so half a log cannot pass for a whole one.
    else await pipeline(body, response).catch(() => {});
  });
  return server;
}

/** Other messages may name files and hosts, so the reader does not get them. */
function errorReply(error: Error): HttpReply {
  return error instanceof BadRequestError
    ? { code: 400, body: `${error.message}\n` }
    : { code: 500, body: "failed\n" };
}
