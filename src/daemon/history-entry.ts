import { type BuildRecord, secondsByPhase } from "../scheduler/index.ts";
import type { HistoryEntry } from "../state/index.ts";

/** A builder's error message can be megabytes long. */
const MAX_MESSAGE_CHARS = 2000;

/** Reduces a finished build to what the history stores. */
export function historyEntry(build: BuildRecord, cost: number | null): HistoryEntry {
  return {
    drvPath: build.drvPath,
    system: build.system,
    client: build.client,
    machine: build.machine ?? null,
    attempts: build.attempts,
    result: build.result,
    message: build.message.slice(0, MAX_MESSAGE_CHARS),
    finishedAt: build.spans.at(-1)?.end ?? 0,
    seconds: secondsByPhase(build.spans),
    cost,
  };
}
