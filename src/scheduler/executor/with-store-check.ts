import { randomUUID } from "node:crypto";
import { stat } from "node:fs/promises";
import { join } from "node:path";
import { Readable } from "node:stream";
import { baseNameOf, singleFilePath, storeDirOf } from "../../nix/index.ts";
import { findPin, type StoreDirectories } from "../../stores/index.ts";
import { MachineFault } from "../builders/fault.ts";
import type { BuildExecutor, SessionAttempt } from "./attempt.ts";

/** Refuses a builder that is the context's forbidden store, or cannot be told apart from it. */
export function withStoreCheck(next: BuildExecutor<SessionAttempt>): BuildExecutor<SessionAttempt> {
  return async (attempt) => {
    const { sameStore } = attempt.session;
    const forbidden = attempt.task.context.forbiddenStore;
    if (forbidden) {
      const same = sameStore.get(forbidden.stateDir) ?? (await isStore(forbidden, attempt));
      sameStore.set(forbidden.stateDir, same);
      if (same) throw new MachineFault("refused", "it is this host's own store");
    }
    return next(attempt);
  };
}

async function isStore(local: StoreDirectories, attempt: SessionAttempt): Promise<boolean> {
  const { session, storeProbePath } = attempt;
  await session.store.pin([storeProbePath]);
  const pin = await findPin(local.stateDir, storeProbePath);
  if (pin !== "unreadable") return pin !== "absent";

  // Only root may read a multi-user store's temporary roots. Anyone can see a new path appear.
  const probe = singleFilePath(storeDirOf(storeProbePath), "drover-store-probe", randomUUID());
  await session.store.importPaths(Readable.from([probe]));
  try {
    return Boolean(await stat(join(local.realDir, baseNameOf(probe.info.path))));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return false;
    const reason = `it may be this host's own store, since ${local.realDir} cannot be searched`;
    throw new MachineFault("refused", reason);
  }
}
