import * as z from "zod";
import { CLIENT_NAME } from "../gateway/index.ts";
import { parseCacheUrl } from "../publish/index.ts";
import { cron } from "./pools.ts";
import { absolutePath, duration } from "./values.ts";

const cacheUrl = z.string().superRefine((url, context) => {
  try {
    parseCacheUrl(url);
  } catch (error) {
    context.addIssue({ code: "custom", message: (error as Error).message });
  }
});
/** What every Nix can read. It goes into a line of nix.conf, which a space would split. */
const READABLE_URL = /^(https?|file):\S+$/;
const readUrl = cacheUrl.regex(
  READABLE_URL,
  "expected an http(s):// or file:// URL without spaces",
);

const clientName = z
  .string()
  .refine((name) => name === "local" || CLIENT_NAME.test(name), "that is not a client's name");

const cacheKeys = z.strictObject({
  url: cacheUrl,
  secretKeyFile: absolutePath.optional(),
  tokenFile: absolutePath.optional(),
  compression: z.enum(["auto", "zstd", "gzip", "none"]).default("auto"),
  parallel: z.int().min(1).max(512).default(64),
  upstream: z.array(cacheUrl).default([]),
  clients: z.array(clientName).optional(),
  readUrl: readUrl.optional(),
  substitute: z.boolean().optional(),
  trim: z
    .strictObject({ schedule: cron, olderThan: duration, narGrace: duration.prefault("30d") })
    .optional(),
});

const cacheSchema = cacheKeys
  .refine(({ url, secretKeyFile }) => secretKeyFile || /[?&]secret-keys?=[^&]/.test(url), {
    path: ["secretKeyFile"],
    message: "it is missing, and the url has no secret-key",
  })
  .refine(({ url, tokenFile }) => !tokenFile || url.startsWith("http"), {
    path: ["tokenFile"],
    message: "only an http:// or https:// cache takes a token",
  })
  .refine((cache) => !cache.substitute || cache.readUrl || READABLE_URL.test(cache.url), {
    path: ["substitute"],
    message: "not every Nix can read this cache's url, so set readUrl too",
  });

/** A cache's name is also that of a directory, and a label of series. */
export const cachesSchema = z
  .record(
    z.string().regex(/^[A-Za-z0-9][\w-]{0,63}$/, "expected a name of letters, digits, - and _"),
    cacheSchema,
  )
  .default({});

export type CacheConfig = z.infer<typeof cacheSchema>;

/**
 * Where the gateway substitutes from this cache, if it does. All clients share the gateway's store,
 * so a cache that is limited to some is read only if the operator says so.
 */
export function readUrlOf(cache: CacheConfig): string | undefined {
  const { url, readUrl, tokenFile, clients, substitute } = cache;
  const isOpen = readUrl !== undefined || (READABLE_URL.test(url) && tokenFile === undefined);
  return (substitute ?? (isOpen && clients === undefined)) ? (readUrl ?? url) : undefined;
}
