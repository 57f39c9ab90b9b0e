import type { BuildVerdict, DerivedPath, StorePath } from "../nix/index.ts";
import type { PlanNode } from "./planner.ts";
import type { Step } from "./step.ts";
import type { StepFailure, StepRunner } from "./step-runner.ts";

/** Stands in the id of an output whose path the client knows. The client only parses it. */
export const NO_HASH = `sha256:${"0".repeat(64)}`;

export interface TargetResult extends BuildVerdict {
  /** Each wanted output, by the id of its realisation. */
  readonly outputs: ReadonlyMap<string, StorePath>;
}

/**
 * What became of each target, by its text, once the runner has stopped. As in Nix, a target that
 * was only stopped because of another's failure has no result, and unless the graph keeps going,
 * nor has one that would only repeat it. Each failed step's log is quoted once.
 */
export function targetResults(
  targets: readonly DerivedPath[],
  runner: StepRunner,
): Map<string, TargetResult> {
  const nodeOf = ({ path, outputs }: DerivedPath): PlanNode | undefined =>
    outputs && runner.plan.nodes.get(path);
  const named = new Set(targets.map((target) => nodeOf(target)?.step));
  const unquoted = [...runner.failures].flatMap(([step, failure]) =>
    named.has(step) ? [] : failure,
  );
  const results = new Map<string, TargetResult>();
  for (const target of targets) {
    const node = nodeOf(target);
    const step = node?.step;
    const times = step && runner.times.get(step);
    if (step?.state === "failed") {
      const saysMore = runner.context.keepGoing || runner.failures.has(step) || unquoted.length > 0;
      if (!saysMore) continue;
      const { status, message } =
        runner.failures.get(step) ?? dependencyFailure(step, runner, unquoted.splice(0));
      results.set(target.text, { status, message, times, outputs: new Map() });
    } else if (!step || step.state === "done") {
      const status = step ? "Built" : node?.substituted ? "Substituted" : "AlreadyValid";
      const outputs = wantedOutputs(node, target);
      if (step || ![...outputs.values()].some((path) => runner.lacking.has(path)))
        results.set(target.text, { status, message: "", times, outputs });
    }
  }
  return results;
}

function wantedOutputs(
  node: PlanNode | undefined,
  { outputs: wanted = [] }: DerivedPath,
): Map<string, StorePath> {
  const outputs = new Map<string, StorePath>();
  for (const [name, path] of node?.outputs ?? [])
    if (path && (wanted === "all" || wanted.includes(name)))
      outputs.set(`${node?.hash ?? NO_HASH}!${name}`, path);
  return outputs;
}

function dependencyFailure(
  step: Step,
  { failures, queue }: StepRunner,
  quoted: readonly StepFailure[],
): BuildVerdict {
  const cause = queue.causes.get(step) as Step;
  const own = failures.get(cause) as StepFailure;
  const reason = quoted.includes(own) ? own.message : `'${cause.drvPath}'`;
  const others = quoted.flatMap((failure) => (failure === own ? [] : `\n${failure.message}`));
  const message = `cannot build '${step.drvPath}', because a dependency failed: ${reason}`;
  return { status: "DependencyFailed", message: message + others.join("") };
}
