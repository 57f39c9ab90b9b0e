import { Readable } from "node:stream";
import type { Machine } from "../../machines/index.ts";
import { isGateway, type Store, storeDirFromEnv, unsignedPath } from "../../nix/index.ts";
import type { FarEnd, LocalNix } from "../../stores/index.ts";
import { commonCodec } from "../../stores/index.ts";
import { isDistrust } from "../executor/machine-faults.ts";
import type { Settings } from "../settings.ts";
import { routeTo } from "./route.ts";

export interface Examination {
  readonly via: string;
  readonly nixVersion?: string;
  readonly trusted?: boolean;
  /** Whether a build there outlives a lost link, and a restart of the scheduler. */
  readonly survives?: "link and restart" | "link" | "neither";
  /** How paths would cross a slow link to it. */
  readonly copies?: "zstd deltas" | "gzip" | "SSH compression" | "whole";
  readonly error?: string;
  /** What `error` is the message of, with its chain of causes. */
  readonly cause?: unknown;
}

/** Connects to a machine exactly as a build would. */
export async function examine(
  machine: Machine,
  nix: LocalNix,
  settings: Settings,
): Promise<Examination> {
  const route = routeTo(machine, nix, settings);
  try {
    const store = await route.open();
    const trusted = store.trusted ?? (await takesUnsignedPath(store, storeDirFromEnv(nix.env)));
    store.connection.close();
    const detached = settings.detach ? await route.openDetached?.() : undefined;
    await detached?.connection.end();
    const rejoins = settings.detach && isGateway(store);
    return {
      via: route.via,
      survives: detached ? "link and restart" : rejoins ? "link" : "neither",
      copies: await copiesOf(settings.compress ? route.farEnd?.(isGateway(store)) : undefined),
      trusted,
      nixVersion: store.nixVersion ?? /\) (\d\S*)/.exec((await route.askVersion?.()) ?? "")?.[1],
    };
  } catch (error) {
    return { via: route.via, error: (error as Error).message, cause: error };
  } finally {
    route.close();
  }
}

/**
 * Older stores show trust only by taking an import. This leaves an empty file there, until the next
 * garbage collection.
 */
function takesUnsignedPath(store: Store, storeDir: string): Promise<boolean> {
  return store.importPaths(Readable.from([unsignedPath(storeDir)])).then(
    () => true,
    (error) => (isDistrust(error, store.connection.peer) ? false : Promise.reject(error)),
  );
}

async function copiesOf(farEnd: FarEnd | undefined): Promise<Examination["copies"]> {
  const started = await farEnd?.startTransfer({ kind: "probe", direction: "upload" });
  started?.channel.close();
  const codec = commonCodec(started);
  if (codec !== "ssh") return codec === "zstd" ? "zstd deltas" : codec;
  const store = await farEnd?.openCompressed().catch(() => undefined);
  store?.connection.close();
  return store ? "SSH compression" : "whole";
}
