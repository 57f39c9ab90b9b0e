import { once } from "node:events";
import { Session } from "../../stores/index.ts";
import { sshVariables } from "../builders/route.ts";
import {
  type DetachedPipes,
  detachedPipesOf,
  SessionGoneError,
} from "../detached/detached-pipes.ts";
import { keyOf, type RunningBuild, withoutBulk } from "../detached/running-build.ts";
import { ClaimedError } from "../detached/running-builds.ts";
import type { Attempt, BuildExecutor, MonitoredAttempt, UploadedAttempt } from "./attempt.ts";
import { awaitLink } from "./await-link.ts";

/** Lets the build outlive its link and this scheduler, until its outputs have been delivered. */
export function withDetaching(
  next: BuildExecutor<MonitoredAttempt>,
): BuildExecutor<MonitoredAttempt> {
  return (attempt) => {
    const { task, running, session, replayed } = attempt;
    const pipes = detachedPipesOf(session.store);
    // Nobody would ask a successor for a rebuild, and its session would keep the second copy from
    // being deleted for as long as its lease.
    if (!pipes || task.spec.mustRun) return next(attempt);
    const forget = running.add(task, pipes, replayed ? undefined : describe(attempt, pipes));
    const since = task.span.start;
    const isFinal = (error: unknown): boolean =>
      error instanceof SessionGoneError || !session.store.connection.open;
    let outages = 0;
    const release = pipes.hold((attach) =>
      awaitLink(attempt, { since, isFinal, isExpected: replayed && outages++ === 0 }, attach),
    );
    attempt.holdUntilEnd(() => {
      release();
      forget(task.signal.reason instanceof ClaimedError);
    });
    return next(attempt);
  };
}

/** Leaves to the next scheduler a build that would hold up a restart. */
export function withRestartHold(
  next: BuildExecutor<UploadedAttempt>,
): BuildExecutor<UploadedAttempt> {
  return async (attempt) => {
    const { task, running, session } = attempt;
    const mayStart =
      running.state === "running" ||
      task.spec.mustRun ||
      (running.state === "restarting" && detachedPipesOf(session.store));
    if (mayStart) return next(attempt);
    task.progress.waiting("the scheduler to restart", "long");
    if (!task.signal.aborted) await once(task.signal, "abort");
    throw task.signal.reason;
  };
}

/** Takes up the session of a build that an earlier scheduler has begun. */
export function withAdoptedSession(
  build: RunningBuild,
  next: BuildExecutor<UploadedAttempt>,
): BuildExecutor<Attempt> {
  return async (attempt) => {
    const { task, builder } = attempt;
    const { signal } = task;
    const access = builder.accessFor(task.context.scope);
    const store = await access.route.replay?.(build.session);
    if (!store) throw new Error("its machine cannot detach builds");
    builder.track(store);
    const close = (): void => {
      if (signal.reason instanceof ClaimedError) detachedPipesOf(store)?.abandon();
      store.connection.close(signal.reason);
    };
    const { openedAt, storeProbePath, buildFrom } = build;
    const result = next({
      ...attempt,
      ...{ access, session: new Session(store, openedAt), storeProbePath, buildFrom },
      ...{ trust: access.trust, replayed: true, resumed: { since: task.span.start } },
    });
    attempt.holdUntilEnd(close);
    signal.addEventListener("abort", close);
    // Only a session that is held is stopped on the builder, and `next` takes a moment to hold it.
    if (signal.aborted) setImmediate(close);
    return result;
  };
}

function describe(attempt: UploadedAttempt, pipes: DetachedPipes): RunningBuild {
  const { task, session, storeProbePath, buildFrom } = attempt;
  const { machine, pool, instance } = attempt.grant.entry;
  return {
    version: 1,
    key: keyOf(task.spec),
    spec: withoutBulk(task.spec),
    ...{ machine, pool, instance, env: sshVariables(task.context.scope.nix.env) },
    ...{ session: pipes.address, openedAt: session.openedAt, storeProbePath, buildFrom },
    spans: task.spans,
    attempts: task.attemptRecords,
    loggedBytes: task.subscribers.position.end,
  };
}
