import type { Needs } from "../machines/index.ts";
import {
  type BuildStatus,
  type BuildTimes,
  parseDerivedPath,
  realisationId,
  type StorePath,
  Verbosity,
  withoutLogTail,
} from "../nix/index.ts";
import type { BuilderEntry, BuildTask, Client, Result, TaskFollower } from "../scheduler/index.ts";
import { fetchDownloads } from "./downloads.ts";
import type { Followers, StepCounts } from "./followers.ts";
import { type FutureStep, futureSteps } from "./future-steps.ts";
import type { GraphDeps, OutputPaths, Report, StepBuild, StepRequest } from "./graph-deps.ts";
import type { Plan } from "./planner.ts";
import { recordOutputs } from "./planner.ts";
import type { Step } from "./step.ts";
import { measureRemaining } from "./step.ts";
import { StepQueue } from "./step-queue.ts";
import { stepRequest } from "./step-request.ts";

const STOPPED = "its graph has stopped";

export interface StepFailure {
  readonly status: BuildStatus;
  readonly result: Result;
  readonly message: string;
}

export interface RunContext {
  readonly client: Client;
  readonly followers: Followers;
  /** The graph, as the tasks of its steps know it. */
  readonly taskFollower: TaskFollower;
  readonly startedAt: number;
  readonly keepGoing: boolean;
  readonly limits: StepRequest["limits"];
  readonly signal: AbortSignal;
  readonly report: Report;
  hold(paths: readonly StorePath[]): Promise<void>;
}

interface LongestPath {
  readonly ms: number;
  readonly steps: number;
  readonly first?: Step;
}

interface ActiveStep {
  readonly controller: AbortController;
  task?: BuildTask;
}

/** Takes one plan's steps from ready to done. It owns those that the scheduler is working on. */
export class StepRunner {
  readonly queue: StepQueue;
  /** The steps whose own builds failed, the earliest first. */
  readonly failures = new Map<Step, StepFailure>();
  /** Of the steps that have run. */
  readonly times = new Map<Step, BuildTimes>();
  /** The downloads that have not arrived. */
  readonly lacking: Set<StorePath>;
  readonly #active = new Map<Step, ActiveStep>();
  readonly #downloading = new AbortController();
  #downloadFailed = false;
  #stopping = false;
  #failedWhenMeasured = 0;
  #wake: () => void = () => {};

  constructor(
    readonly plan: Plan,
    readonly deps: GraphDeps,
    readonly context: RunContext,
  ) {
    this.queue = new StepQueue(plan.steps);
    this.lacking = new Set(plan.downloads.keys());
  }

  /**
   * Resolves when nothing more will be built, or as soon as a download has failed. The steps that
   * are running then go on, so that the runner of a new plan can join them. That one is given this
   * as `earlier`, and repeats no step that has failed. It never rejects.
   */
  async run(earlier?: StepRunner): Promise<"ended" | "download failed"> {
    const { signal } = this.context;
    signal.addEventListener("abort", () => this.#stop(() => true, signal.reason));
    this.#stopping = signal.aborted;
    for (const [{ drvPath }, failure] of earlier?.failures ?? []) {
      const step = this.plan.nodes.get(drvPath)?.step;
      if (step) this.#fail(step, failure);
    }
    this.#failImpossibleSteps();
    if (this.lacking.size > 0 && !this.#stopping) void this.#download();
    const isFinished = (): boolean => this.queue.finished && this.lacking.size === 0;
    while (this.#active.size > 0 || !(this.#stopping || isFinished())) {
      if (this.#downloadFailed && !this.#stopping) {
        this.#stopping = true;
        return "download failed";
      }
      const step = this.#stopping ? undefined : this.queue.take();
      // One at a time, so that free slots go to the steps in their order.
      if (step) await this.#start(step);
      else await new Promise<void>((resolve) => (this.#wake = resolve));
    }
    return "ended";
  }

  counts(): StepCounts {
    const { done, failed } = this.queue.counts;
    const onMachine = ({ task }: ActiveStep): boolean => (task?.state.phase ?? "queue") !== "queue";
    const running = [...this.#active.values()].filter(onMachine).length;
    return { total: this.plan.steps.length, done, running, failed };
  }

  /** An estimate of what is left, if every step found a slot at once. */
  longestPath(): LongestPath {
    const now = this.deps.clock.now();
    // Steps that will never run are on no path.
    if (this.#failedWhenMeasured !== this.queue.counts.failed) measureRemaining(this.plan.steps);
    this.#failedWhenMeasured = this.queue.counts.failed;
    const paths = [...this.#active.keys(), ...this.queue.nextSteps()].map((step) => {
      const span = this.#active.get(step)?.task?.span;
      const elapsed = span?.phase === "build" ? now - span.start : 0;
      const spent = step.state === "built" ? step.durationMs : Math.min(elapsed, step.durationMs);
      return { ms: step.remainingMs - spent, steps: step.remainingSteps, first: step };
    });
    return paths.reduce<LongestPath>((best, next) => (next.ms > best.ms ? next : best), {
      ms: 0,
      steps: 0,
    });
  }

  taskOf(step: Step): BuildTask | undefined {
    return this.#active.get(step)?.task;
  }

  /** Fails a step that the scheduler does not have yet. */
  cancelStep(step: Step, reason: Error): void {
    const message = `build of '${step.drvPath}' ${reason.message}`;
    this.#fail(step, { status: "MiscFailure", result: "cancelled", message });
    this.#active.get(step)?.controller.abort(reason);
    this.#wake();
  }

  /** Returns the tasks that the scheduler has to put first for that. */
  bump(steps: readonly Step[], serial: number): BuildTask[] {
    this.queue.bump(steps, serial);
    return [...this.#active].flatMap(([step, { task }]) => (step.bump === serial && task) || []);
  }

  futureSteps(limit: number): FutureStep[] {
    const submitted = [...this.#active].flatMap(([step, { task }]) => (task ? step : []));
    return this.#stopping ? [] : futureSteps(submitted, limit);
  }

  async #download(): Promise<void> {
    const context = { signal: this.#downloading.signal, report: this.context.report };
    const onArrival = (path: StorePath): void => {
      this.lacking.delete(path);
      this.queue.markDownloaded(this.plan.downloads.get(path) ?? []);
      this.#wake();
    };
    const arrived = await fetchDownloads([...this.lacking], this.deps.store, context, onArrival);
    this.#downloadFailed = !arrived;
    this.#wake();
  }

  /** A step that no machine fits is reported now, and not after all its inputs have been built. */
  #failImpossibleSteps(): void {
    const problems = new Map<Needs, string | undefined>();
    const { builder } = this.deps;
    const { client, graph } = this.context.taskFollower;
    for (const step of this.plan.steps) {
      const { drvPath, needs } = step;
      const isFirstOfKind = !problems.has(needs);
      if (isFirstOfKind) problems.set(needs, builder.problemWith(needs));
      const reason = problems.get(needs);
      if (!reason || this.#stopping) continue;
      if (isFirstOfKind) builder.recordRefusal({ drvPath, needs, client, graph, reason });
      this.#fail(step, failureOf(step, reason));
    }
  }

  /** Resolves once the scheduler has the step. `entry` has just built one of its inputs. */
  async #start(step: Step, entry?: BuilderEntry): Promise<void> {
    const { builder, store } = this.deps;
    const { client, startedAt: since, limits } = this.context;
    const active: ActiveStep = { controller: new AbortController() };
    const { signal } = active.controller;
    const hasUnsavedInputs = step.unsavedInputs > 0;
    const reservation = builder.reserve(step.needs, entry);
    const near = entry?.machine.uri;
    const priority = step.remainingMs;
    const options = { reservation, near, priority, since, bump: step.bump, inGraph: true } as const;
    this.#active.set(step, active);
    try {
      const request = { ...stepRequest(step.drvPath, this.plan, store), limits };
      const paths = request.derivation.outputs.flatMap(({ path }) => path ?? []);
      await this.context.hold(paths);
      const node = this.plan.nodes.get(step.drvPath);
      const tryCaches = node?.floating && node.allowsSubstitutes && store.hasSubstituters;
      if (tryCaches) await this.#substituteResolved(request, paths, signal);
      const started = await builder.startStep(request, client, options, signal);
      if ("task" in started) return void this.#follow(step, started, active);
      this.#noteOutputs(step, started);
      this.queue.markDone(step);
    } catch (error) {
      reservation.cancel();
      if (hasUnsavedInputs) this.queue.markInputLost(step);
      else if (!signal.aborted) this.#fail(step, failureOf(step, (error as Error).message));
    }
    this.#end(step);
  }

  async #follow(step: Step, build: StepBuild, active: ActiveStep): Promise<void> {
    const { signal } = active.controller;
    active.task = build.task;
    // It may have joined another client's task, or have been bumped while it was starting.
    if (step.bump > build.task.bump) this.deps.builder.bump(build.task, step.bump);
    const unwatch = this.context.followers.watch(build.task);
    const ended = build.task
      .follow(signal, undefined, this.context.taskFollower)
      .catch(() => undefined);
    build.watchOutputs({
      built: (outputs, entry) => void (signal.aborted || this.#onBuilt(step, outputs, entry)),
      lost: () => {
        this.queue.markOutputsLost(step);
        if (this.#stopping) active.controller.abort(new Error(STOPPED));
      },
    });
    const outcome = await ended;
    unwatch();
    if (outcome?.times) this.times.set(step, outcome.times);
    if (outcome?.result === "built") this.queue.markDone(step);
    else if (build.inputLost) this.queue.markInputLost(step);
    else if (outcome && build.wasCutShort(outcome, this.context.limits)) this.queue.putBack(step);
    else if (outcome) this.#fail(step, { ...outcome, message: build.describe(outcome) });
    this.#end(step);
  }

  #onBuilt(step: Step, outputs: OutputPaths, entry: BuilderEntry | undefined): void {
    this.#noteOutputs(step, outputs);
    const next = this.queue.markBuilt(step);
    if (next && !this.#stopping) void this.#start(next, entry);
    this.#wake();
  }

  #noteOutputs({ drvPath }: Step, outputs: OutputPaths): void {
    const node = this.plan.nodes.get(drvPath);
    if (!node?.floating) return;
    this.context.hold([...outputs.values()]).catch(() => {});
    recordOutputs(node, outputs, this.deps.store);
  }

  /**
   * What a cache has under the resolved derivation could not be known when the graph was planned.
   */
  async #substituteResolved(
    request: StepRequest,
    paths: readonly StorePath[],
    signal: AbortSignal,
  ): Promise<void> {
    const { store } = this.deps;
    const { hold, report } = this.context;
    if (paths.length > 0) return void (await store.substitute(paths, signal, report));
    const drvPath = await store.addDerivation(request, hold, signal);
    const willBuild = await store.willBuild([parseDerivedPath(`${drvPath}!*`)], signal, report);
    if (willBuild.has(drvPath)) return;
    const names = request.derivation.outputs.map(({ name }) => name);
    const outputs = await store.substituteOutputs(drvPath, names, signal, report);
    await hold([...outputs.values()]);
    for (const [name, path] of outputs)
      for (const id of [`${drvPath}!${name}`, realisationId(request.derivation, name)])
        store.realisations.set(id, path);
  }

  #fail(step: Step, failure: StepFailure): void {
    if (step.state === "failed") return;
    this.failures.set(step, failure);
    this.queue.markFailed(step);
    // Outputs that exist already are still saved.
    if (!this.context.keepGoing) this.#stop(({ state }) => state !== "built");
    else if (!this.queue.finished || this.failures.size > 1) {
      // The log follows in the results, of which older Nix shows only the first failure.
      const msg = `error: drover: ${withoutLogTail(failure.message)}`;
      this.context.report({ action: "msg", level: Verbosity.Error, msg });
    }
  }

  #stop(isCancelled: (step: Step) => boolean, reason: unknown = new Error(STOPPED)): void {
    this.#stopping = true;
    if (this.lacking.size > 0) this.#downloading.abort(reason);
    for (const [step, { controller }] of this.#active) {
      if (isCancelled(step)) controller.abort(reason);
    }
    this.#wake();
  }

  #end(step: Step): void {
    this.#active.delete(step);
    this.#wake();
  }
}

function failureOf({ drvPath }: Step, reason: string): StepFailure {
  const message = `build of '${drvPath}' failed: ${reason}`;
  return { status: "MiscFailure", result: "error", message };
}
