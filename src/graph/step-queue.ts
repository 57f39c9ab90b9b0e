import TinyQueue from "tinyqueue";
import type { Needs } from "../machines/index.ts";
import type { Step, StepState } from "./step.ts";

/** Steps of one kind that are handed to the scheduler at a time. Each costs it some memory. */
const MAX_RUNNING = 1000;

interface Kind {
  ready: TinyQueue<Step>;
  running: number;
}

const longestFirst = (a: Step, b: Step): number => b.bump - a.bump || b.remainingMs - a.remainingMs;

/** Owns the states of one graph's steps, and hands out those that can start. It does no I/O. */
export class StepQueue {
  readonly counts: Record<StepState, number>;
  /** For each failed step, the step whose own build failed. */
  readonly causes = new Map<Step, Step>();
  readonly #kinds = new Map<Needs, Kind>();

  /** Steps with equal needs must share one `Needs` object. */
  constructor(
    readonly steps: readonly Step[],
    readonly maxRunning = MAX_RUNNING,
  ) {
    this.counts = { waiting: steps.length, ready: 0, running: 0, built: 0, done: 0, failed: 0 };
    this.#release(steps);
  }

  get finished(): boolean {
    return this.counts.done + this.counts.failed === this.steps.length;
  }

  /** The ready step with the longest path behind it, which counts as running from then on. */
  take(): Step | undefined {
    const open = [...this.#kinds.values()].filter(({ running }) => running < this.maxRunning);
    const [step] = open.flatMap((kind) => firstReady(kind) ?? []).sort(longestFirst);
    if (step) this.#enter(step, "running");
    return step;
  }

  /** Takes and returns the most urgent dependent that can start now. The others become ready. */
  markBuilt(step: Step): Step | undefined {
    if (step.state !== "running") return undefined;
    this.#enter(step, "built");
    const [next] = this.#releaseDependents(step).sort(longestFirst);
    if (next) this.#enter(next, "running");
    return next;
  }

  markDone(step: Step): void {
    if (step.state === "failed") return;
    this.#enter(step, "done");
    for (const dependent of step.dependents) dependent.unsavedInputs--;
    this.#releaseDependents(step);
  }

  /** One of the downloads of each of these steps has arrived. */
  markDownloaded(steps: readonly Step[]): void {
    for (const step of steps) step.pendingDownloads--;
    this.#release(steps);
  }

  /** Its task goes on, and looks for another machine. */
  markOutputsLost(step: Step): void {
    if (step.state === "built") this.#enter(step, "running");
  }

  /** The step starts again once all of its inputs are in the store. */
  markInputLost(step: Step): void {
    step.waitsForSavedInputs = true;
    this.putBack(step);
  }

  /** The step starts again as soon as it can. */
  putBack(step: Step): void {
    if (step.state === "failed") return;
    this.#enter(step, "waiting");
    this.#release([step]);
  }

  /** Fails the step and all that depend on it. */
  markFailed(cause: Step): void {
    const stack = [cause];
    for (let step = stack.pop(); step; step = stack.pop()) {
      if (step.state === "failed" || step.state === "done") continue;
      this.#enter(step, "failed");
      this.causes.set(step, cause);
      for (const dependent of step.dependents) stack.push(dependent);
    }
  }

  /** Puts these steps first, with all that they still depend on. */
  bump(named: readonly Step[], serial: number): void {
    for (const step of named) step.bump = serial;
    // A step has a longer path behind it than any of its dependents.
    for (const step of this.steps.toSorted((a, b) => a.remainingMs - b.remainingMs)) {
      if (step.dependents.some(({ bump }) => bump === serial)) step.bump = serial;
    }
    for (const kind of this.#kinds.values())
      kind.ready = new TinyQueue(kind.ready.data, longestFirst);
  }

  /** The ready steps that are first of their kinds. */
  nextSteps(): Step[] {
    return [...this.#kinds.values()].flatMap((kind) => firstReady(kind) ?? []);
  }

  #releaseDependents(step: Step): Step[] {
    if (!step.everBuilt) for (const dependent of step.dependents) dependent.unbuiltInputs--;
    step.everBuilt = true;
    return this.#release(step.dependents);
  }

  #release(steps: readonly Step[]): Step[] {
    const released: Step[] = [];
    for (const step of steps) {
      const lacking = step.waitsForSavedInputs ? step.unsavedInputs : step.unbuiltInputs;
      if (step.state !== "waiting" || lacking + step.pendingDownloads > 0) continue;
      this.#enter(step, "ready");
      this.#kindOf(step).ready.push(step);
      released.push(step);
    }
    return released;
  }

  #enter(step: Step, state: StepState): void {
    this.#kindOf(step).running += Number(state === "running") - Number(step.state === "running");
    this.counts[step.state]--;
    this.counts[state]++;
    step.state = state;
  }

  #kindOf({ needs }: Step): Kind {
    const kind = this.#kinds.get(needs) ?? { ready: new TinyQueue([], longestFirst), running: 0 };
    this.#kinds.set(needs, kind);
    return kind;
  }
}

/** A step stays in the heap after it has left the ready state, until it comes to the top. */
function firstReady({ ready }: Kind): Step | undefined {
  while (ready.length > 0 && ready.peek()?.state !== "ready") ready.pop();
  return ready.peek();
}
