import type { BuildStatus, DerivedPath, StorePath } from "../nix/index.ts";
import { DerivationHashes } from "./derivation-hashes.ts";
import type { PlanNode } from "./planner.ts";
import type { Step } from "./step.ts";
import type { StepFailure, StepRunner } from "./step-runner.ts";

/** Stands in the id of an output whose path the client knows. The client only parses it. */
const NO_HASH = `sha256:${"0".repeat(64)}`;

export interface TargetResult {
  readonly status: BuildStatus;
  readonly message: string;
  /** Each wanted output, by the id of its realisation. */
  readonly outputs: ReadonlyMap<string, StorePath>;
}

/** What became of each target, by its text, once the runner has stopped. */
export async function targetResults(
  targets: readonly DerivedPath[],
  runner: StepRunner,
): Promise<Map<string, TargetResult>> {
  const { store } = runner.deps;
  const hashes = new DerivationHashes(store);
  const results = new Map<string, TargetResult>();
  for (const { text, path, outputs: wanted } of targets) {
    const node = wanted && runner.plan.nodes.get(path);
    const outputs = new Map<string, StorePath>();
    if (node?.step && node.step.state !== "done") {
      results.set(text, { ...failureOf(node.step, runner), outputs });
      continue;
    }
    const hash = node?.floating ? await hashes.of(path) : NO_HASH;
    for (const [name, built] of node && wanted ? wantedOutputs(node, wanted) : []) {
      outputs.set(`${hash}!${name}`, built);
      if (node?.floating) store.realisations.set(`${hash}!${name}`, built);
    }
    results.set(text, { status: node?.step ? "Built" : "AlreadyValid", message: "", outputs });
  }
  return results;
}

function wantedOutputs(node: PlanNode, wanted: "all" | readonly string[]): [string, StorePath][] {
  return [...node.outputs].flatMap(([name, path]) =>
    path && (wanted === "all" || wanted.includes(name)) ? [[name, path]] : [],
  );
}

/** A target that was only stopped gets the first failure too, since Nix may show no other. */
function failureOf(step: Step, { failures, queue }: StepRunner): StepFailure {
  const own = failures.get(step);
  if (own) return own;
  const cause = queue.causes.get(step);
  const [first] = failures.values();
  const reason = (cause ? failures.get(cause) : first)?.message;
  return cause
    ? {
        status: "DependencyFailed",
        message: `cannot build '${step.drvPath}', because a dependency failed: ${reason}`,
      }
    : {
        status: "MiscFailure",
        message: `'${step.drvPath}' was stopped, because another step failed: ${reason}`,
      };
}
