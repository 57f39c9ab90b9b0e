import type { StorePath } from "../nix/index.ts";
import { ActivityType } from "../nix/index.ts";
import type { GraphStore, Report } from "./graph-deps.ts";
import type { Step } from "./step.ts";

/** A path that a substituter has offered, and the steps that wait for it. */
export type Downloads = ReadonlyMap<StorePath, readonly Step[]>;

/**
 * Fetches all of a graph's downloads in one call, in which Nix orders them and shares their
 * references. It calls `onArrival` for each as soon as it is valid, and says whether all have come.
 */
export async function fetchDownloads(
  paths: readonly StorePath[],
  store: GraphStore,
  { signal, report }: { readonly signal: AbortSignal; readonly report: Report },
  onArrival: (path: StorePath) => void,
): Promise<boolean> {
  const pending = new Set(paths);
  const fetching = new Map<number, StorePath>();
  const arrive = (valid: Iterable<StorePath>): void => {
    for (const path of valid) if (pending.delete(path)) onArrival(path);
  };
  const watch: Report = (event) => {
    report(event);
    if (event.action === "start" && event.type === ActivityType.Substitute)
      fetching.set(event.id, event.fields[0] as StorePath);
    const path = event.action === "stop" && fetching.get(event.id);
    if (path && pending.has(path)) store.validPaths([path], signal).then(arrive, () => {});
  };
  arrive(await store.substitute(paths, signal, watch).catch(() => []));
  return pending.size === 0;
}
