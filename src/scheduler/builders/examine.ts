import { createHash } from "node:crypto";
import type { Machine } from "../../machines/index.ts";
import { message, type PathData, parseStorePath, type Store, str } from "../../nix/index.ts";
import { isDistrust } from "../executor/machine-faults.ts";
import type { Settings } from "../settings.ts";
import type { LocalNix } from "./local-nix.ts";
import { routeTo } from "./route.ts";

export interface Examination {
  readonly via: string;
  readonly nixVersion?: string;
  readonly trusted?: boolean;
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
    const trusted =
      store.trusted ?? (await takesUnsignedPath(store, nix.env.NIX_STORE_DIR ?? "/nix/store"));
    store.connection.close();
    return {
      via: route.via,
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
async function takesUnsignedPath(store: Store, storeDir: string): Promise<boolean> {
  const nar = message(
    ...["nix-archive-1", "(", "type", "regular", "contents", "", ")"].map((token) => str(token)),
  );
  const path = parseStorePath(`${storeDir}/${"d".repeat(32)}-drover-check`);
  const narHash = createHash("sha256").update(nar).digest("hex");
  async function* only<T>(item: T): AsyncGenerator<T> {
    yield item;
  }
  const data: PathData = {
    info: {
      path,
      deriver: undefined,
      narHash,
      narSize: nar.length,
      references: [],
      signatures: [],
      ca: "",
    },
    nar: only(nar),
  };
  return store.importPaths(only(data)).then(
    () => true,
    (error) => (isDistrust(error, store.connection.peer) ? false : Promise.reject(error)),
  );
}
