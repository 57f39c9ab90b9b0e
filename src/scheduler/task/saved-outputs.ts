import type { BuildStatus, PathInfo, Realisation, WorkerStore } from "../../nix/index.ts";
import type { LocalNix } from "../builders/local-nix.ts";
import type { BuilderEntry } from "../builders/machine-registry.ts";
import type { SessionPool } from "../builders/session-pool.ts";
import type { Span } from "./build-record.ts";
import type { BuildSpec } from "./build-spec.ts";

/** A successful build whose outputs have reached a store of this host. */
export interface SavedOutputs {
  readonly spec: BuildSpec;
  /** "Built" only if it really ran. */
  readonly status: BuildStatus;
  readonly outputs: ReadonlyMap<string, Realisation>;
  /** As the builder reported them. The store keeps its own copy of an output that it had before. */
  readonly infos: readonly PathInfo[];
  /** The input closure. */
  readonly inputs: readonly PathInfo[];
  readonly entry: BuilderEntry;
  readonly nixVersion: string | undefined;
  /** The last span, that of the download, has no end yet. */
  readonly spans: readonly Span[];
  readonly store: { readonly uri: string; readonly nix: LocalNix };
}

/** Lets a listener act while the build's client still keeps the outputs from the collector. */
export interface OutputsHold {
  /** The client's own sessions with the store. */
  readonly sessions: Pick<SessionPool<WorkerStore>, "use">;
  /** The client is told once `work` has settled, so it must be brief. Its failure is ignored. */
  waitFor(work: Promise<unknown>): void;
}
