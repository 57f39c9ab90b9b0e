import type { BuildOptions } from "../nix/index.ts";

/** What the hook takes from the settings of the Nix that runs it. */
export interface NixSettings {
  readonly store: string;
  readonly builders: string;
  readonly system: string;
  /** Every system that it can build for by itself. */
  readonly localSystems: readonly string[];
  readonly localFeatures: readonly string[];
  readonly maxJobs: number;
  readonly pollSeconds: number;
  readonly substitute: boolean;
  readonly limits: BuildOptions;
  /**
   * For the Nix processes that we start on local stores, which Nix's own hook would open with these
   * same settings.
   */
  readonly inherited: Readonly<Record<string, string>>;
}

/** A Nix process of ours names its store itself, and must not offer its build back to us. */
const NOT_INHERITED = ["store", "build-hook"];

export function parseNixSettings(settings: ReadonlyMap<string, string>): NixSettings {
  const text = (name: string): string => settings.get(name) ?? "";
  const words = (name: string): string[] => text(name).split(/\s+/).filter(Boolean);
  const number = (name: string, fallback: number): number =>
    /^\d+$/.test(text(name)) ? Number(text(name)) : fallback;
  // Lix sends only the settings that were set.
  const system = text("system") || hostSystem();
  return {
    store: text("store") || "auto",
    builders: settings.get("builders") ?? "@/etc/nix/machines",
    system,
    localSystems: [system, ...words("extra-platforms")],
    localFeatures: words("system-features"),
    maxJobs: number("max-jobs", 1),
    pollSeconds: number("build-poll-interval", 5),
    substitute: text("builders-use-substitutes") === "true",
    limits: {
      timeoutSeconds: number("timeout", 0),
      maxSilentSeconds: number("max-silent-time", 0),
      maxLogBytes: number("max-build-log-size", 0),
      keepFailed: text("keep-failed") === "true",
    },
    inherited: Object.fromEntries([...settings].filter(([name]) => !NOT_INHERITED.includes(name))),
  };
}

export function hostSystem(): string {
  const processors: Record<string, string> = { x64: "x86_64", arm64: "aarch64", ia32: "i686" };
  return `${processors[process.arch] ?? process.arch}-${process.platform}`;
}
