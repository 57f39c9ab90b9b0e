import { createRequire } from "node:module";
import type * as PromClient from "prom-client";

/** Loads prom-client on the first call, so that commands that serve no metrics start sooner. */
export function promClient(): typeof PromClient {
  return createRequire(import.meta.url)("prom-client");
}
