import type { Needs } from "../machines/index.ts";
import type { StorePath } from "../nix/index.ts";

/** Assumed for every step when no step of the graph has a history, so that depth decides. */
const UNKNOWN_DURATION_MS = 10_000;
/** The time from one build's end to the next one's start. */
const OVERHEAD_MS = 50;

/** `built` means that the outputs exist on a builder, and `done` that they are in the store. */
export type StepState = "waiting" | "ready" | "running" | "built" | "done" | "failed";

/** One derivation that a graph has to build. It is small, since a graph may have very many. */
export class Step {
  readonly dependents: Step[] = [];
  state: StepState = "waiting";
  /** How many of the steps that it depends on have never been built, and how many are not done. */
  unbuiltInputs = 0;
  unsavedInputs = 0;
  pendingDownloads = 0;
  /** Whether it needs its inputs in the store first, as after a machine was lost with one. */
  waitsForSavedInputs = false;
  everBuilt = false;
  durationMs = 0;
  /** The longest path from the start of this step to the end of the graph. */
  remainingMs = 0;
  remainingSteps = 0;
  /** The serial number of the `drover bump` that named it or a step that needs it, or 0. */
  bump = 0;

  constructor(
    readonly drvPath: StorePath,
    readonly needs: Needs,
  ) {}

  nextOnLongestPath(): Step | undefined {
    let longest: Step | undefined;
    for (const next of this.dependents) {
      if (next.remainingMs > (longest?.remainingMs ?? 0)) longest = next;
    }
    return longest;
  }

  dependOn(input: Step): void {
    input.dependents.push(this);
    this.unbuiltInputs++;
    this.unsavedInputs++;
  }
}

/** Sets each step's duration and remaining path. A step without a history counts as the median. */
export function measurePaths(
  steps: readonly Step[],
  estimateMs: (step: Step) => number | undefined,
): void {
  const estimates = steps.map(estimateMs);
  const known = Float64Array.from(estimates.filter((ms) => ms !== undefined)).sort();
  const usual = known[known.length >> 1] ?? UNKNOWN_DURATION_MS;
  for (const [index, step] of steps.entries()) {
    step.durationMs = (estimates[index] ?? usual) + OVERHEAD_MS;
  }
  measureRemaining(steps);
}

/** A failed step has no path left, and so lies on that of no other step. */
export function measureRemaining(steps: readonly Step[]): void {
  for (const step of inputsFirst(steps.filter(({ everBuilt }) => !everBuilt)).reverse()) {
    const longest = step.nextOnLongestPath();
    const runs = Number(step.state !== "failed");
    step.remainingMs = runs * (step.durationMs + (longest?.remainingMs ?? 0));
    step.remainingSteps = runs * (1 + (longest?.remainingSteps ?? 0));
  }
}

function inputsFirst(steps: readonly Step[]): Step[] {
  const inputsSeen = new Map<Step, number>();
  const sorted = steps.filter(({ unbuiltInputs }) => unbuiltInputs === 0);
  for (const step of sorted) {
    for (const next of step.dependents) {
      const seen = (inputsSeen.get(next) ?? 0) + 1;
      inputsSeen.set(next, seen);
      if (seen === next.unbuiltInputs) sorted.push(next);
    }
  }
  return sorted;
}
