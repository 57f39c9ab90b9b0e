import type { LogEvent } from "./activity.ts";
import type { BuildResult } from "./build-result.ts";
import type { Connection } from "./connection.ts";
import type { BasicDerivation } from "./derivation.ts";
import type { PathData, PathInfo } from "./path-info.ts";
import type { StorePath } from "./store-path.ts";
import type { NixConfig } from "./worker/set-options.ts";

/** Zero means no limit. */
export interface BuildOptions {
  readonly timeoutSeconds: number;
  readonly maxSilentSeconds: number;
  readonly maxLogBytes: number;
  readonly keepFailed: boolean;
}

/** Receives a build's output. */
export interface BuildLog {
  write(bytes: Buffer): void;
  phase(name: string): void;
  /**
   * Everything else that the builder's Nix reports, unchecked. The serve protocol reports nothing.
   */
  event(event: LogEvent): void;
}

export interface BuildRequest {
  readonly drvPath: StorePath;
  readonly derivation: BasicDerivation;
  readonly options: BuildOptions;
  readonly log: BuildLog;
  /** Set if the session only replays the reply to this request, and can be asked nothing else. */
  readonly replayed?: boolean;
}

/**
 * One session with a Nix store, over either protocol. It does one thing at a time, and each call
 * costs one round trip however many paths it names. Every failure is a `StoreError`. Closing the
 * connection cancels a running build.
 */
export interface Store {
  readonly connection: Connection;
  /** Known over the worker protocol only. */
  readonly nixVersion: string | undefined;
  /** Whether the store lets us import unsigned paths. Known from worker protocol 1.35. */
  readonly trusted: boolean | undefined;
  /** The serve protocol turns substitution off for good at its first build. */
  readonly canSubstitute: boolean;
  /** Whether it reports when a build starts, ends and waits for a lock. */
  readonly reportsActivities: boolean;
  /** Whether `setOptions` has replaced the settings that the store started with. */
  readonly optionsChanged?: boolean;

  /**
   * Keeps the paths from the garbage collector for as long as the session lasts, and returns the
   * valid ones.
   */
  pin(paths: readonly StorePath[]): Promise<Set<StorePath>>;
  /**
   * Lets the store fetch what it can from its substituters, and returns the paths that are valid
   * afterwards.
   */
  substitute(paths: readonly StorePath[], log?: Pick<BuildLog, "event">): Promise<Set<StorePath>>;
  /** Leaves out invalid paths. Nix remembers a miss, so ask only about paths that should exist. */
  pathInfos(paths: readonly StorePath[]): Promise<PathInfo[]>;
  /** Streams valid paths in the given order. */
  exportPaths(infos: readonly PathInfo[]): AsyncIterable<PathData>;
  /**
   * Takes paths with their dependencies first, without waiting in between, and reports each once it
   * is valid.
   */
  importPaths(paths: AsyncIterable<PathData>, imported?: (info: PathInfo) => void): Promise<void>;
  /** A failed build is a result, not an error. Returns only when the whole log has been written. */
  build(request: BuildRequest): Promise<BuildResult>;

  // The serve protocol has none of these. Its request for a build carries the options.

  /**
   * Builds a derivation whose .drv closure the store holds, with any dependency that it lacks. An
   * untrusted user may do this.
   */
  buildFromStore?(request: BuildRequest): Promise<BuildResult>;
  /** See `encodeSetOptions` for what `settings` must hold. */
  setOptions?(settings: NixConfig, overrides?: NixConfig): Promise<void>;
  /** Fails if something keeps one of the paths alive. */
  deletePaths?(paths: readonly StorePath[]): Promise<void>;
}
