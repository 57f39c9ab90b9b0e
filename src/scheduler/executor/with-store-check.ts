import { randomUUID } from "node:crypto";
import { stat } from "node:fs/promises";
import { join } from "node:path";
import { Readable } from "node:stream";
import { baseNameOf, type StorePath, singleFilePath, storeDirOf } from "../../nix/index.ts";
import { MachineFault } from "../builders/fault.ts";
import type { Session } from "../builders/session-pool.ts";
import { findPin } from "../builders/store-probe.ts";
import type { StoreDirectories } from "../task/build-spec.ts";

const cleared = new WeakSet<Session>();

/** Refuses a builder that is the given local store, or that cannot be told apart from it. The session must have a marker. */
export async function refuseStore(
  forbidden: StoreDirectories,
  session: Session,
  marker: StorePath,
): Promise<void> {
  if (cleared.has(session)) return;
  const pin = await findPin(forbidden.stateDir, marker);
  const same =
    pin === "unreadable"
      ? await sharesFiles(forbidden, session, storeDirOf(marker))
      : pin !== "absent";
  if (same) throw new MachineFault("refused", "it is this host's own store");
  cleared.add(session);
}

/** Only root may read the temporary roots of a multi-user store. Anyone can see whether a new path appears in it. */
async function sharesFiles(
  { realDir }: StoreDirectories,
  { store }: Session,
  storeDir: string,
): Promise<boolean> {
  const probe = singleFilePath(storeDir, "drover-store-probe", randomUUID());
  await store.importPaths(Readable.from([probe]));
  try {
    return Boolean(await stat(join(realDir, baseNameOf(probe.info.path))));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return false;
    throw new MachineFault(
      "refused",
      `it may be this host's own store, since ${realDir} cannot be searched`,
    );
  }
}
