import type { EventEmitter } from "node:events";
import { createServer, type IncomingMessage, type Server } from "node:http";
import type { ProvisionerEvents } from "../provisioner/index.ts";
import type { SchedulerEvents } from "../scheduler/index.ts";
import { gaugesOf } from "./gauges.ts";
import { statusPage } from "./page.ts";
import { promClient } from "./prom-client.ts";
import { countBuilds, countInstances } from "./series.ts";
import { redact, type Status } from "./status.ts";

const DEFAULT_WINDOW_SECONDS = 300;

export interface Sources {
  readonly scheduler: EventEmitter<SchedulerEvents>;
  readonly provisioner: EventEmitter<ProvisionerEvents>;
  /** With the builds that finished in the last `windowSeconds`. */
  status(windowSeconds: number): Status;
}

interface Reply {
  readonly code?: number;
  readonly type?: string;
  readonly headers?: Record<string, string>;
  readonly body: string;
}

/** Serves the read-only routes. Events are counted from this call on, even before it listens. */
export function httpServer({ scheduler, provisioner, status }: Sources): Server {
  const { Registry } = promClient();
  const counters = new Registry();
  countBuilds(counters, scheduler);
  const keepPools = countInstances(counters, provisioner);

  async function route({ method, url = "" }: IncomingMessage): Promise<Reply> {
    if (method !== "GET" && method !== "HEAD")
      return { code: 405, headers: { allow: "GET, HEAD" }, body: "read-only\n" };
    const [path, query] = url.split("?");
    switch (path) {
      case "/": {
        const { html, policy } = statusPage();
        return {
          type: "text/html; charset=utf-8",
          headers: { "content-security-policy": policy },
          body: html,
        };
      }
      case "/healthz":
        return { body: "ok\n" };
      case "/status.json": {
        const window = Number(new URLSearchParams(query).get("window")) || DEFAULT_WINDOW_SECONDS;
        const plain = (_: string, value: unknown): unknown =>
          typeof value === "string" ? redact(value) : (value ?? null);
        return { type: "application/json", body: JSON.stringify(status(window), plain) };
      }
      case "/metrics": {
        const now = status(0);
        keepPools(now.pools.map(({ name }) => name));
        return {
          type: counters.contentType,
          body: await Registry.merge([counters, gaugesOf(now)]).metrics(),
        };
      }
      default:
        return { code: 404, body: "not found\n" };
    }
  }

  return createServer(async (request, response) => {
    const {
      code = 200,
      type = "text/plain",
      headers,
      body,
    } = await route(request).catch((): Reply => ({ code: 500, body: "failed\n" }));
    response
      .writeHead(code, {
        "content-type": type,
        "cache-control": "no-store",
        "x-content-type-options": "nosniff",
        ...headers,
      })
      .end(body);
  });
}
