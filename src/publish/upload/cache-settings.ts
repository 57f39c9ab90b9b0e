import type { SecretKey } from "../../nix/index.ts";

/** One `[caches.NAME]` table, with its keys. */
export interface CacheSettings {
  readonly name: string;
  readonly url: string;
  readonly keys: readonly SecretKey[];
  readonly tokenFile?: string | undefined;
  readonly compression: "auto" | "zstd" | "gzip" | "none";
  /** How many requests of one kind may be under way. */
  readonly parallel: number;
  readonly upstream: readonly string[];
  /** By default, all. */
  readonly clients?: readonly string[] | undefined;
}
