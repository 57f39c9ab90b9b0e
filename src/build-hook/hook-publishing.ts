import type { StorePath } from "../nix/index.ts";

/** What a hook's builds have to do with uploads to binary caches. */
export interface HookPublishing {
  /** Nix keeps the log of a hook's build, so there is a copy only if a cache will want one. */
  createLog(drvPath: StorePath): { write(bytes: Buffer): void; end(): Promise<void> } | undefined;
  /** Why uploads are failing. Each Nix command is told once. */
  problems(): string[];
}
