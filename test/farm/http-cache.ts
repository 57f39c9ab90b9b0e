import { once } from "node:events";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";

/**
 * A cache in memory that takes PUT, from anyone or only with `token`. Set `intercept` to a function
 * of the request and the response that returns true for the requests that it has dealt with.
 */
export async function startHttpCache(lab, { token } = {}) {
  const cache = { objects: new Map(), requests: [], connections: 0, intercept: undefined };
  const server = createServer(async (request, response) => {
    cache.requests.push(request);
    if (cache.intercept?.(request, response)) return;
    const key = decodeURIComponent(request.url.slice(1));
    if (request.method !== "PUT") {
      const body = cache.objects.get(key);
      return response
        .writeHead(body ? 200 : 404, { "content-length": body?.length ?? 0 })
        .end(body);
    }
    if (token && request.headers.authorization !== `Bearer ${token}`) {
      return response.writeHead(403).end();
    }
    const body = await buffer(request).catch(() => undefined);
    if (body === undefined) return;
    if (request.headers["if-none-match"] === "*" && cache.objects.has(key)) {
      return response.writeHead(412).end();
    }
    cache.objects.set(key, body);
    response.writeHead(201).end();
  });
  server.on("connection", () => cache.connections++);
  await once(server.listen(0, "127.0.0.1"), "listening");
  lab.defer(() => {
    server.close();
    server.closeAllConnections();
  });
  const { port } = server.address();
  return Object.assign(cache, { port, url: `http://127.0.0.1:${port}` });
}
