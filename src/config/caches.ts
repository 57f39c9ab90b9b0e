import { z } from "zod";
import { CLIENT_NAME } from "../gateway/index.ts";

const absolutePath = z.string().regex(/^\//, "expected an absolute path");
/** It goes into a line of nix.conf, and is shown, so it has no space and no password. */
const readableUrl = z
  .string()
  .regex(
    /^(https?:\/\/[^\s#@/?]+([/?][^\s#]*)?|file:\/\/\/[^\s#]+)$/,
    "expected an http://, https:// or file:/// URL without a password",
  )
  .refine((url) => URL.canParse(url), "that is not a URL");

const cacheSchema = z.strictObject({
  url: z.string().min(1),
  secretKeyFile: absolutePath,
  tokenFile: absolutePath.optional(),
  compression: z.enum(["auto", "zstd", "gzip", "none"]).default("auto"),
  parallel: z.int().min(1).max(512).default(64),
  upstream: z.array(readableUrl).default([]),
  clients: z.array(z.string().regex(CLIENT_NAME, "that is not a client's name")).optional(),
  readUrl: readableUrl.optional(),
  substitute: z.boolean().optional(),
});

/** A cache's name is also that of a directory, and a label of series. */
export const cachesSchema = z
  .record(
    z.string().regex(/^[A-Za-z0-9][\w-]{0,63}$/, "expected a name of letters, digits, - and _"),
    cacheSchema,
  )
  .default({});

export type CacheConfig = z.infer<typeof cacheSchema>;
