import type { BuildOptions, NixConfig } from "../nix/index.ts";

/** The limits that these settings of Nix put on a build. */
export function limitsOf(settings: NixConfig): BuildOptions {
  const limit = (name: string): number =>
    Math.max(0, Number.parseInt(settings[name] ?? "", 10) || 0);
  return {
    timeoutSeconds: limit("timeout"),
    maxSilentSeconds: limit("max-silent-time"),
    maxLogBytes: limit("max-build-log-size"),
    keepFailed: false,
  };
}

/** So a client can only shorten the operator's limits. */
export function tightest(...all: readonly (Partial<BuildOptions> | undefined)[]): BuildOptions {
  const least = (name: Exclude<keyof BuildOptions, "keepFailed">): number => {
    const set = all.flatMap((limits) => limits?.[name] || []);
    return set.length > 0 ? Math.min(...set) : 0;
  };
  return {
    timeoutSeconds: least("timeoutSeconds"),
    maxSilentSeconds: least("maxSilentSeconds"),
    maxLogBytes: least("maxLogBytes"),
    // A kept directory would fill a builder that the client cannot log in to.
    keepFailed: false,
  };
}
