import type { IncomingMessage } from "node:http";
import { unescape as unescapeName } from "node:querystring";
import type { Readable } from "node:stream";
import { printableLog } from "./printable-log.ts";
import { NOT_FOUND, type Reply } from "./reply.ts";

export const LOG_PREFIX = "/log/";

/** Nix takes 403 for a missing file and says nothing of it. With this code it shows the body. */
const REFUSED = 409;
const LOOPBACK = /^(localhost|::1|(::ffff:)?127(\.\d+){3})$/i;

export interface LogSource {
  /** The `[logs]` table as it is now. */
  settings(): { readonly maxSize: number; readonly http?: boolean | undefined };
  read(baseName: string): Promise<Readable | undefined>;
}

/**
 * Makes the listener a binary cache, which has logs but no paths. It is served even where logs are
 * refused, since Nix would otherwise try to upload one and never get to see the refusal. The high
 * number has Nix ask its other substituters first.
 */
export function cacheInfo(): Reply {
  const storeDir = process.env.NIX_STORE_DIR ?? "/nix/store";
  return {
    type: "text/x-nix-cache-info",
    body: `StoreDir: ${storeDir}\nWantMassQuery: 0\nPriority: 1000\n`,
  };
}

/** Answers `/log/<base name of a .drv>`. `boundTo` is the IP address that the server listens on. */
export async function buildLog(
  logs: LogSource,
  { url = "", headers, socket }: IncomingMessage,
  boundTo: string,
): Promise<Reply> {
  const reason = refusalReason(logs.settings(), boundTo, headers.host ?? "");
  if (reason) return { code: REFUSED, body: `drover: ${reason}\n` };
  // There is no query to split off: a name may hold a "?", which older Nix does not escape.
  const log = await logs.read(unescapeName(url.slice(LOG_PREFIX.length)));
  if (!log) return NOT_FOUND;
  // Nothing would read the file to its end, and so close it, for a client that has already left.
  if (socket.destroyed) log.destroy();
  return {
    type: "text/plain; charset=utf-8",
    headers: { "content-security-policy": "default-src 'none'" },
    body: printableLog(log),
  };
}

function refusalReason(
  { maxSize, http }: ReturnType<LogSource["settings"]>,
  boundTo: string,
  host: string,
): string | undefined {
  const where = "under [logs] in the scheduler's configuration";
  if (maxSize === 0) return `no build logs are kept, because maxSize is 0 ${where}`;
  if (http === false) return `build logs are not served, because http is false ${where}`;
  // Another host name means a proxy, or a web page whose own name was pointed at this machine.
  const hostName = host.replace(/:\d+$/, "").replace(/^\[(.*)\]$/, "$1");
  if (http || (LOOPBACK.test(boundTo) && LOOPBACK.test(hostName))) return undefined;
  return (
    "build logs can hold secrets and this server asks for no login, so it serves them only when " +
    `it listens on loopback and is addressed that way. To serve them here, set http = true ${where}`
  );
}
