import { isPinnedIn } from "../../stores/index.ts";
import type { BuildExecutor, UploadedAttempt } from "./attempt.ts";

/**
 * Copes with a builder that is a client's own store. It would wait for ever on the output locks
 * that the client's Nix holds, and its pins must not outlast the client's command.
 */
export function withOwnStoreHandling(
  next: BuildExecutor<UploadedAttempt>,
): BuildExecutor<UploadedAttempt> {
  return async (attempt) => {
    const { session, storeProbePath } = attempt;
    const { sameStore } = session;
    for (const { context, spec } of attempt.sameDerivation()) {
      const { locks } = context.outputs;
      if (!locks) continue;
      const { stateDir } = locks;
      sameStore.set(
        stateDir,
        sameStore.get(stateDir) ?? (await isPinnedIn(stateDir, storeProbePath)),
      );
      if (sameStore.get(stateDir)) locks.release(spec);
    }
    const result = await next(attempt);
    const own = attempt.task.context.outputs.locks;
    if (own && sameStore.get(own.stateDir))
      attempt.holdUntilEnd(() => session.store.connection.end());
    return result;
  };
}
