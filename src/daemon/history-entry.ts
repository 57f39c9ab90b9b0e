import type { Graph, GraphDetails } from "../graph/index.ts";
import { withoutLogTail } from "../nix/index.ts";
import {
  type BuildDetails,
  type BuildRecord,
  buildName,
  printable,
  secondsByPhase,
} from "../scheduler/index.ts";
import type { HistoryEntry } from "../state/index.ts";

/** A builder's error message can be megabytes long. */
const MAX_MESSAGE_CHARS = 2000;

type StoredDetails = Pick<BuildDetails, "spans" | "attempts">;

/** Reduces a finished build to what the history stores. */
export function historyEntry(build: BuildRecord, cost: number | null): HistoryEntry {
  const attempts = build.attemptRecords.map((attempt) => ({
    ...attempt,
    fault: attempt.fault?.slice(0, MAX_MESSAGE_CHARS),
  }));
  return {
    drvPath: build.drvPath,
    system: build.system,
    client: build.client,
    clients: build.clients,
    graphs: build.graphs,
    machine: build.machine ?? null,
    attempts: build.attempts,
    result: build.result,
    message: build.message.slice(0, MAX_MESSAGE_CHARS),
    finishedAt: build.spans.at(-1)?.end ?? 0,
    seconds: secondsByPhase(build.spans),
    cost,
    details: { spans: build.spans, attempts } satisfies StoredDetails,
  };
}

/** A graph that has ended is listed under its first target. */
export function graphEntry(graph: Graph): HistoryEntry {
  const details = graph.details();
  const { id, client, startedAt, result = "error", finishedAt = startedAt } = details;
  const message = withoutLogTail(printable(details.message ?? "")).slice(0, MAX_MESSAGE_CHARS);
  return {
    kind: "graph",
    drvPath: graph.targets[0]?.path ?? "",
    system: "",
    client,
    graphs: [id],
    machine: null,
    attempts: 0,
    result,
    message,
    finishedAt,
    seconds: secondsByPhase([{ phase: "build", start: startedAt, end: finishedAt }]),
    details: { ...details, message } satisfies GraphDetails,
  };
}

export function detailsOfEntry(entry: HistoryEntry): BuildDetails {
  const { drvPath, system, client, result, machine, finishedAt, message, cost, seconds } = entry;
  const { spans = [], attempts = [] } = (entry.details ?? {}) as Partial<StoredDetails>;
  const identity = { drvPath, name: buildName(drvPath), system, client };
  const outcome = { state: result, machine: machine ?? undefined, finishedAt, message, cost };
  return { ...identity, ...outcome, seconds, spans, attempts };
}
