import type { IncomingMessage } from "node:http";
import { unescape as unescapeName } from "node:querystring";
import { storeDirFromEnv } from "../nix/index.ts";
import type { LogSlice, LogStore } from "../state/index.ts";
import { plainExcerpt, printableLog } from "./printable-log.ts";
import type { Query } from "./query.ts";
import { type HttpReply, NOT_FOUND } from "./reply.ts";

export const LOG_PREFIX = "/log/";
/** A browser lays out this much text without a noticeable pause. */
const EXCERPT_BYTES = 128 * 1024;

export type LogSource = Pick<LogStore, "read" | "slice">;

/** What `/log.json` gives. `start` and `end` are offsets in bytes. */
export interface LogExcerpt extends Omit<LogSlice, "bytes"> {
  readonly end: number;
  readonly text: string;
}

/**
 * Makes the listener a binary cache, which has logs but no paths. It is served even where logs are
 * refused, since Nix would otherwise try to upload one and never get to see the refusal. The high
 * number has Nix ask its other substituters first.
 */
export function cacheInfo(): HttpReply {
  const storeDir = storeDirFromEnv();
  return {
    type: "text/x-nix-cache-info",
    body: `StoreDir: ${storeDir}\nWantMassQuery: 0\nPriority: 1000\n`,
  };
}

/** Answers `/log/<base name of a .drv>`. */
export async function buildLog(
  logs: LogSource,
  { url = "", socket }: IncomingMessage,
): Promise<HttpReply> {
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

/** Answers with the text from the offset `from` on, or up to `to`, or else with the log's end. */
export async function logExcerpt(logs: LogSource, query: Query): Promise<HttpReply> {
  const from = query.wholeNumber("from");
  const where = from === undefined ? { to: query.wholeNumber("to") ?? Infinity } : { from };
  const range = { ...where, maxBytes: EXCERPT_BYTES };
  const startedAt = query.wholeNumber("startedAt") ?? 0;
  const slice = await logs.slice(query.requiredText("drv"), startedAt, range);
  if (!slice) return NOT_FOUND;
  const { bytes: _, ...about } = slice;
  const excerpt: LogExcerpt = { ...about, ...plainExcerpt(slice, slice.start !== from) };
  return { type: "application/json", body: JSON.stringify(excerpt) };
}
