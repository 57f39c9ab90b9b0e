import { buildName } from "./snapshot.ts";
import {
  type AttemptRecord,
  type Phase,
  type Result,
  type Span,
  secondsByPhase,
} from "./task/build-record.ts";
import type { BuildTask } from "./task/build-task.ts";

/** All that is known of one build, running or finished. Times are milliseconds since 1970. */
export interface BuildDetails {
  readonly drvPath: string;
  readonly name: string;
  readonly system: string;
  readonly client: string;
  /** `waiting` is a step of a graph that the scheduler does not have yet. */
  readonly state: Phase | Result | "waiting";
  readonly machine?: string | undefined;
  readonly finishedAt?: number;
  readonly message?: string;
  readonly waitingFor?: string | undefined;
  readonly bumped?: boolean;
  /** In US dollars. */
  readonly cost?: number | null | undefined;
  readonly seconds: Readonly<Record<Phase, number>>;
  /** Both are empty for a build that an earlier version of Drover has recorded. */
  readonly spans: readonly Span[];
  readonly attempts: readonly AttemptRecord[];
}

export function detailsOfTask(task: BuildTask, now: number): BuildDetails {
  const { spec, state, span, spans } = task;
  return {
    drvPath: spec.drvPath,
    name: buildName(spec.drvPath),
    system: spec.needs.system,
    client: spec.client,
    state: state.phase === "finished" ? state.outcome.result : span.phase,
    machine: span.machine,
    waitingFor: span.phase === "queue" ? task.progress.waitingFor : undefined,
    bumped: task.bump > 0,
    seconds: secondsByPhase(spans.map((each) => ({ ...each, end: each.end ?? now }))),
    spans,
    attempts: task.attemptRecords,
  };
}
