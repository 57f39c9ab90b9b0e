import { StoreError, storeDirOf } from "../../nix/index.ts";
import { newProbePath, type Session } from "../../stores/index.ts";
import type { Trust } from "../builders/builder-access.ts";
import type { Attempt, BuildExecutor, SessionAttempt } from "./attempt.ts";
import { faultInError, isDistrust } from "./machine-faults.ts";
import { distrustFault, lowerTrust } from "./untrusted.ts";

/**
 * Borrows a session for the attempt. It starts over in a new session if a kept one turns out to be
 * stale, and with less trust if the builder refuses what it was sent.
 */
export function withSession(next: BuildExecutor<SessionAttempt>): BuildExecutor<Attempt> {
  return async (attempt) => {
    const { task, builder, grant } = attempt;
    const { spec, signal } = task;
    const access = builder.accessFor(task.context.scope);
    let mayReuse = true;
    let loweredTrust: Trust | undefined;
    const suits = ({ store, pinned }: Session): boolean =>
      mayReuse &&
      (!spec.substitute || store.canSubstitute || spec.inputs.every((path) => pinned.has(path)));
    for (;;) {
      if (task.state.phase !== "upload") task.enter({ phase: "upload", machine: builder.uri });
      const { session, giveBack } = await access.sessions.borrow(signal, suits);
      const trust = loweredTrust ?? access.trust;
      const kept = session.uses > 0;
      session.storeProbePath ??= newProbePath(storeDirOf(spec.drvPath));
      const { storeProbePath } = session;
      try {
        const result = await next({ ...attempt, access, session, storeProbePath, trust });
        attempt.holdUntilEnd(giveBack);
        return result;
      } catch (error) {
        giveBack();
        if (signal.aborted) throw error;
        if (isDistrust(error, builder.uri)) {
          const { address } = grant.entry.machine;
          const serve = address.kind === "ssh" && address.protocol === "serve";
          const lower = serve ? undefined : lowerTrust(trust, error);
          if (!lower) throw distrustFault();
          access.trust = lower;
          loweredTrust = lower;
        } else if (kept && mayBeStale(error, attempt)) {
          session.store.connection.close();
          access.closeIdle();
          mayReuse = false;
        } else throw error;
      }
    }
  };
}

/** Whether a new session might not fail so, as when the store was replaced under the old one. */
function mayBeStale(error: unknown, { task, builder }: Attempt): boolean {
  const { phase } = task.state;
  const kind = faultInError(error, builder.uri)?.kind;
  if (kind === "refused") return phase === "upload" || phase === "build";
  return phase === "upload" && kind === "lost" && error instanceof StoreError;
}
