import type { Attempt, BuildExecutor } from "./attempt.ts";
import { runBuilder } from "./run-builder.ts";
import { withInputUpload } from "./with-input-upload.ts";
import { withMonitoring } from "./with-monitoring.ts";
import { withOutputCheck } from "./with-output-check.ts";
import { withOwnStoreHandling } from "./with-own-store-handling.ts";
import { withQuarantine } from "./with-quarantine.ts";
import { withSession } from "./with-session.ts";
import { withStoreCheck } from "./with-store-check.ts";
import { withTiming } from "./with-timing.ts";

// Each stage wraps the one above it, so an attempt passes through this list from the bottom up,
// and its result from the top down.
const monitored = withMonitoring(runBuilder);
const timed = withTiming(monitored);
const holding = withOutputCheck(timed);
const unlocking = withOwnStoreHandling(holding);
const uploading = withInputUpload(unlocking);
const checked = withStoreCheck(uploading);
const connected = withSession(checked);

export const executeAttempt: BuildExecutor<Attempt> = withQuarantine(connected);
