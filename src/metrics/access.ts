import { createHash, timingSafeEqual } from "node:crypto";
import type { IncomingHttpHeaders } from "node:http";
import type { HttpReply } from "./reply.ts";

const LOOPBACK = /^(([\w-]+\.)*localhost|\[?::1\]?|(::ffff:)?127(\.\d+){3})$/;
/** Nix takes 401 and 403 for a missing file and says nothing. With this code it shows the body. */
const SWITCHED_OFF = 409;
const MISDIRECTED = 421;

/** Who may read what, as the configuration is now. */
export interface AccessSettings {
  readonly allowedHosts: readonly string[];
  readonly logs: { readonly maxSize: number; readonly http: boolean };
  readonly logToken: string | undefined;
}

/**
 * A web page can point its own name at 127.0.0.1 and then read what listens there. Its requests
 * carry that name. `boundTo` is the IP address that the server listens on.
 */
export function refuseHost(
  { allowedHosts }: AccessSettings,
  boundTo: string,
  { host = "localhost" }: IncomingHttpHeaders,
): HttpReply | undefined {
  const name = host.toLowerCase().replace(/\.?(:\d*)?$/, "");
  const isAllowed = allowedHosts.some((allowed) => allowed.toLowerCase() === name);
  if (!LOOPBACK.test(boundTo) || LOOPBACK.test(name) || isAllowed) return undefined;
  return {
    code: MISDIRECTED,
    body:
      "drover: this server listens on loopback, and the request names another host. " +
      "If it came through your proxy, add that name to allowedHosts in the configuration\n",
  };
}

/** A browser asks its user for a password when it is refused with the scheme "Basic". */
export function refuseLogs(
  { logs, logToken }: AccessSettings,
  { authorization = "" }: IncomingHttpHeaders,
  scheme: "Basic" | "Bearer",
): HttpReply | undefined {
  const where = "under [logs] in the scheduler's configuration";
  if (logs.maxSize === 0)
    return { code: SWITCHED_OFF, body: `No build logs are kept, because maxSize is 0 ${where}.\n` };
  if (!logs.http)
    return {
      code: SWITCHED_OFF,
      body:
        'Build logs can hold secrets, so they are not served. Read them with "drover log", ' +
        `or set http = true ${where}.\n`,
    };
  if (logToken === undefined || timingSafeEqual(digest(tokenIn(authorization)), digest(logToken)))
    return undefined;
  return {
    code: 401,
    headers: { "www-authenticate": `${scheme} realm="Drover's build logs"` },
    body: "Build logs need the token from the scheduler's logs.tokenFile.\n",
  };
}

/** Nix can send a token only as the password of a netrc file, with any user name. */
function tokenIn(authorization: string): string {
  const [scheme = "", value = ""] = authorization.split(/ +/);
  if (scheme.toLowerCase() !== "basic") return scheme.toLowerCase() === "bearer" ? value : "";
  const credentials = Buffer.from(value, "base64").toString();
  return credentials.slice(credentials.indexOf(":") + 1);
}

function digest(text: string): Buffer {
  return createHash("sha256").update(text).digest();
}
