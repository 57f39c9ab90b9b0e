import type { DerivedPath } from "../nix/index.ts";
import { buildName, type Client } from "../scheduler/index.ts";
import type { Timer } from "../time/index.ts";
import { Followers, type GraphFollower, type StepCounts } from "./followers.ts";
import type { FutureStep } from "./future-steps.ts";
import type { GraphDeps, GraphOptions } from "./graph-deps.ts";
import { planGraph } from "./planner.ts";
import { measurePaths } from "./step.ts";
import { StepRunner } from "./step-runner.ts";
import { type TargetResult, targetResults } from "./target-results.ts";

const PROGRESS_MS = 200;

/** A graph as operators see it. */
export interface GraphStatus {
  /**
   * About the time at which it was first asked for, so that a later scheduler does not reuse it.
   */
  readonly id: number;
  readonly client: string;
  /** The name of its first target. */
  readonly name: string;
  readonly state: "planning" | "building";
  readonly startedAt: number;
  /** The clients that are waiting for it. */
  readonly followers: number;
  readonly steps: StepCounts;
  /** An estimate, for the steps that are left. */
  readonly longestPathSeconds: number;
  readonly longestPathSteps: number;
}

/** One request for some targets, from its planning to its results. It outlives its clients. */
export class Graph {
  /** By the text of each target. It rejects if the graph cannot be planned, or is cancelled. */
  readonly results: Promise<Map<string, TargetResult>>;
  readonly #followers = new Followers();
  readonly #controller = new AbortController();
  readonly #startedAt: number;
  #runner: StepRunner | undefined;
  #graceTimer: Timer | undefined;

  constructor(
    readonly id: number,
    readonly targets: readonly DerivedPath[],
    readonly client: Client,
    readonly deps: GraphDeps,
    readonly options: GraphOptions,
  ) {
    this.#startedAt = deps.clock.now();
    const ticker = deps.clock.every(PROGRESS_MS, () => this.#reportProgress());
    this.results = this.#run().finally(() => {
      ticker.cancel();
      this.cancel(new Error("the graph has ended"));
    });
  }

  /** The name of its first target. */
  get name(): string {
    const [first] = this.targets;
    return first ? buildName(first.path) : "";
  }

  /** Absent while it is being planned. */
  get runner(): StepRunner | undefined {
    return this.#runner;
  }

  get ended(): boolean {
    return this.#controller.signal.aborted;
  }

  /** Aborting `signal` rejects at once. The graph goes on for the grace period after the last. */
  follow(follower: GraphFollower, signal: AbortSignal): Promise<Map<string, TargetResult>> {
    this.#graceTimer?.cancel();
    this.#followers.add(follower);
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        this.#followers.delete(follower);
        if (this.#followers.size === 0 && !this.ended) this.#startGracePeriod();
        reject(signal.reason);
      };
      if (signal.aborted) return leave();
      signal.addEventListener("abort", leave);
      this.results.then(resolve, reject).finally(() => signal.removeEventListener("abort", leave));
    });
  }

  cancel(reason: Error): void {
    this.#graceTimer?.cancel();
    this.#controller.abort(reason);
  }

  futureSteps(limit: number): FutureStep[] {
    return this.#runner?.futureSteps(limit) ?? [];
  }

  status(): GraphStatus {
    const longest = this.#runner?.longestPath();
    return {
      id: this.id,
      client: this.client.name,
      name: this.name,
      state: this.#runner ? "building" : "planning",
      startedAt: this.#startedAt,
      followers: this.#followers.size,
      steps: this.#runner?.counts() ?? { total: 0, done: 0, running: 0, failed: 0 },
      longestPathSeconds: (longest?.ms ?? 0) / 1000,
      longestPathSteps: longest?.steps ?? 0,
    };
  }

  async #run(): Promise<Map<string, TargetResult>> {
    const { deps, client, targets } = this;
    const { store, durations } = deps;
    const { signal } = this.#controller;
    const settings = deps.settings();
    const followers = this.#followers;
    const hold = store.holdUntil(signal).add;
    const report = followers.report.bind(followers);
    const loaded = durations.load();
    const plan = await planGraph(targets, { ...settings, store, signal, hold, report });
    // The order of a single step does not matter, so it need not wait for the history.
    if (plan.steps.length > 1) await loaded;
    measurePaths(plan.steps, ({ drvPath, needs }) => durations.estimateMs(drvPath, needs.system));
    const { keepGoing = settings.keepGoing, limits } = this.options;
    const context = {
      client,
      followers,
      startedAt: this.#startedAt,
      keepGoing,
      limits,
      signal,
      hold,
      report,
    };
    this.#runner = new StepRunner(plan, deps, context);
    this.#reportProgress();
    await this.#runner.run();
    signal.throwIfAborted();
    this.#reportProgress();
    return targetResults(targets, this.#runner);
  }

  #reportProgress(): void {
    if (this.#runner?.plan.steps.length) this.#followers.progress(this.#runner.counts());
  }

  #startGracePeriod(): void {
    const { clock, settings } = this.deps;
    const cancel = (): void => this.cancel(new Error("nobody is waiting for the graph"));
    this.#graceTimer = clock.after(settings().gracePeriod, cancel);
  }
}
