import { buildName, type Phase, shortReason } from "../scheduler/index.ts";
import type { Step, StepState } from "./step.ts";
import type { StepRunner } from "./step-runner.ts";

/** A page shows no more, and a graph may have a hundred thousand. */
const MAX_LISTED_STEPS = 200;

export interface StepStatus {
  readonly drvPath: string;
  readonly name: string;
  /** The phase of its task, if the scheduler has it. */
  readonly state: StepState | Phase;
  readonly machine: string | undefined;
  /** An estimate. */
  readonly seconds: number;
  /** Why it has failed, if it has. */
  readonly message: string | undefined;
}

export interface GraphSteps {
  /** The start of the longest path that is left, in the order in which it will be built. */
  readonly longestPath: readonly StepStatus[];
  readonly failures: readonly StepStatus[];
}

export function graphSteps(runner: StepRunner | undefined): GraphSteps {
  const path: Step[] = [];
  let next = runner?.longestPath().first;
  for (; next && path.length < MAX_LISTED_STEPS; next = next.nextOnLongestPath()) path.push(next);
  const statusOf = (step: Step): StepStatus => {
    const span = runner?.taskOf(step)?.span;
    const { drvPath, state, durationMs } = step;
    const progress = { state: span?.phase ?? state, machine: span?.machine };
    const failure = runner?.failures.get(step);
    const message = failure && shortReason(failure.message.replace(`build of '${drvPath}' `, ""));
    return { drvPath, name: buildName(drvPath), ...progress, seconds: durationMs / 1000, message };
  };
  const failed = [...(runner?.failures.keys() ?? [])].slice(0, MAX_LISTED_STEPS);
  return { longestPath: path.map(statusOf), failures: failed.map(statusOf) };
}
