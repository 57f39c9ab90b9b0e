import type { PathInfo, WorkerStore } from "../../nix/index.ts";
import { realisationId, type StorePath } from "../../nix/index.ts";
import type { LocalStoreAddress, SessionPool } from "../../stores/index.ts";
import type { HeldOutputs } from "./build-context.ts";
import type { Span } from "./build-record.ts";

/**
 * A successful build whose outputs have reached a store of this host. `infos` are as the builder
 * reported them, and the store keeps its own copy of an output that it had before.
 */
export interface SavedOutputs extends Omit<HeldOutputs, "export"> {
  /** The input closure. */
  readonly inputs: readonly PathInfo[];
  /** The last span, that of the download, has no end yet. */
  readonly spans: readonly Span[];
  readonly store: LocalStoreAddress;
}

/** Lets a listener act while the build's client still keeps the outputs from the collector. */
export interface OutputsHold {
  /** The client's own sessions with the store. */
  readonly sessions: Pick<SessionPool<WorkerStore>, "use">;
  /** Ends the build's log now, and resolves once that would survive a kill. */
  storeLog(): Promise<void>;
  /** The client is told once `work` has settled, so it must be brief. Its failure is ignored. */
  waitFor(work: Promise<unknown>): void;
}

/**
 * Under each id by which some version of Nix asks for the outputs whose paths it cannot compute.
 */
export function realisationsOf({
  spec,
  outputs,
}: Pick<HeldOutputs, "spec" | "outputs">): { id: string; path: StorePath }[] {
  const { drvPath, derivation, unresolvedHash } = spec;
  return derivation.outputs.flatMap(({ name, path: declared }) => {
    const path = outputs.get(name)?.path;
    const ids = new Set(declared ? [] : [realisationId(derivation, name), `${drvPath}!${name}`]);
    if (unresolvedHash) ids.add(`${unresolvedHash}!${name}`);
    return path ? [...ids].map((id) => ({ id, path })) : [];
  });
}
