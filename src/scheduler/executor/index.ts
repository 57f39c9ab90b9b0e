import type { RunningBuild } from "../detached/running-build.ts";
import type { Attempt, BuildExecutor } from "./attempt.ts";
import { runBuilder } from "./run-builder.ts";
import { withAdoptedSession, withDetaching, withRestartHold } from "./with-detaching.ts";
import { withInputUpload } from "./with-input-upload.ts";
import { withMonitoring } from "./with-monitoring.ts";
import { withOutputCheck } from "./with-output-check.ts";
import { withOwnStoreHandling } from "./with-own-store-handling.ts";
import { withQuarantine } from "./with-quarantine.ts";
import { withRejoining } from "./with-rejoining.ts";
import { withSession } from "./with-session.ts";
import { withStoreCheck } from "./with-store-check.ts";
import { withTiming } from "./with-timing.ts";

// Each stage wraps the one above it, so an attempt passes through this list from the bottom up,
// and its result from the top down.
const monitored = withMonitoring(withDetaching(runBuilder));
const timed = withTiming(monitored);
const holding = withOutputCheck(timed);
const unlocking = withOwnStoreHandling(withRestartHold(holding));
const uploading = withInputUpload(unlocking);
const checked = withStoreCheck(uploading);
const connected = withSession(checked);

export const executeAttempt: BuildExecutor<Attempt> = withQuarantine(withRejoining(connected));

/** Goes on with an attempt that an earlier scheduler has begun. */
export function resumeAttempt(build: RunningBuild): BuildExecutor<Attempt> {
  return withAdoptedSession(build, holding);
}

/** Like `resumeAttempt`, but it leaves the outputs alone. */
export function watchAttempt(build: RunningBuild): BuildExecutor<Attempt> {
  return withAdoptedSession(build, timed);
}
