import { once } from "node:events";
import type { SessionScope } from "../../stores/index.ts";
import type { BuilderEntry } from "../builders/machine-registry.ts";
import type { RunningBuild } from "../detached/running-build.ts";
import { ClaimedError } from "../detached/running-builds.ts";
import type { Attempt } from "../executor/attempt.ts";
import { watchAttempt } from "../executor/index.ts";
import { Client } from "../queue/client.ts";
import type { BuildContext } from "./build-context.ts";

/** Most clients are back sooner than this, and the log is then fetched only once. */
const ATTACH_AFTER_MS = 2000;

/** Stands in for the client of an adopted build. Nothing is read from it, or given to it. */
export function absentClient(
  build: RunningBuild,
  entry: BuilderEntry,
  scope: SessionScope,
): BuildContext {
  const absent = (): never => {
    throw new Error("its client has not come back");
  };
  return {
    client: new Client(build.spec.client),
    machineSet: { id: -1, entries: [entry], problems: [], warnings: [] },
    only: entry.machine.uri,
    inputs: { infos: absent, validPaths: absent, export: absent, verify: absent },
    outputs: { receive: absent },
    scope,
  };
}

/**
 * Keeps an adopted build's slot, lease, limits and log going while its client is away, and then
 * keeps its result waiting. It ends only when the task is cancelled, or the build is lost.
 */
export async function watchAdopted(
  build: RunningBuild,
  attempt: Omit<Attempt, "builder" | "canMove" | "holdUntilEnd">,
): Promise<never> {
  const { task, grant, settings } = attempt;
  const { signal } = task;
  const holds: (() => unknown)[] = [];
  try {
    await settings.clock.sleep(ATTACH_AFTER_MS, signal).catch(() => {});
    if (signal.reason instanceof ClaimedError) throw signal.reason;
    await watchAttempt(build)({
      ...attempt,
      builder: grant.entry.builder,
      canMove: () => false,
      holdUntilEnd: (release) => holds.push(release),
    });
    grant.release();
    if (!signal.aborted) await once(signal, "abort");
    throw signal.reason;
  } finally {
    for (const release of holds) await release();
    grant.finish();
    task.context.scope.close();
  }
}
