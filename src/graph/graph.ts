import type { DerivedPath } from "../nix/index.ts";
import type { Result } from "../scheduler/index.ts";
import { buildName, type Client } from "../scheduler/index.ts";
import type { Timer } from "../time/index.ts";
import { Followers, type GraphFollower, type StepCounts } from "./followers.ts";
import type { FutureStep } from "./future-steps.ts";
import type { GraphDeps, GraphOptions } from "./graph-deps.ts";
import type { GraphSteps } from "./graph-steps.ts";
import { graphSteps } from "./graph-steps.ts";
import { planGraph } from "./planner.ts";
import { measurePaths } from "./step.ts";
import { StepRunner } from "./step-runner.ts";
import { type TargetResult, targetResults } from "./target-results.ts";

const PROGRESS_MS = 200;
const BUILT = { result: "built", message: "" } as const;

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

/** How a graph has ended. */
export interface GraphOutcome {
  readonly result: Result;
  /** It names the step that was the cause, if one was. */
  readonly message: string;
  readonly finishedAt: number;
}

export type GraphDetails = GraphStatus & GraphSteps & Partial<GraphOutcome>;

/** One request for some targets, from its planning to its results. It outlives its clients. */
export class Graph {
  /** By the text of each target. It rejects if the graph cannot be planned, or is cancelled. */
  readonly results: Promise<Map<string, TargetResult>>;
  /** Set before `results` settles. */
  outcome: GraphOutcome | undefined;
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
    const end = (error?: Error): void => {
      ticker.cancel();
      this.outcome = { ...this.#verdict(error), finishedAt: deps.clock.now() };
      this.cancel(new Error("the graph has ended"));
    };
    this.results = this.#run();
    this.results.then(() => end(), end);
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

  /**
   * Aborting `signal` rejects at once. After its last follower has left, the graph goes on in the
   * background for the grace period.
   */
  follow(follower: GraphFollower, signal: AbortSignal): Promise<Map<string, TargetResult>> {
    this.#graceTimer?.cancel();
    this.#followers.add(follower);
    if (this.#graceTimer) this.deps.builder.reviewBackground();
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
    return (this.#followers.size > 0 && this.#runner?.futureSteps(limit)) || [];
  }

  details(): GraphDetails {
    const steps = graphSteps(this.#runner);
    if (!this.outcome) return { ...this.status(), ...steps };
    const nothingLeft = { longestPath: [], longestPathSeconds: 0, longestPathSteps: 0 };
    return { ...this.status(), ...steps, ...nothingLeft, ...this.outcome };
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
    const { keepGoing = settings.keepGoing, limits } = this.options;
    const context = {
      client,
      followers,
      taskFollower: {
        client: client.name,
        graph: this.id,
        get abandoned() {
          return followers.size === 0;
        },
      },
      startedAt: this.#startedAt,
      keepGoing,
      limits,
      signal,
      hold,
      report,
    };
    // After a failed download, a second plan tries each download before it decides what to build.
    for (let defersDownloads = true; ; defersDownloads = false) {
      const planning = { ...settings, store, signal, hold, report, defersDownloads };
      const plan = await planGraph(targets, planning);
      // The order of a single step does not matter, so it need not wait for the history.
      if (plan.steps.length > 1) await loaded;
      measurePaths(plan.steps, ({ drvPath, needs }) => durations.estimateMs(drvPath, needs.system));
      const earlier = this.#runner;
      this.#runner = new StepRunner(plan, deps, context);
      this.#reportProgress();
      if ((await this.#runner.run(earlier)) === "download failed") continue;
      signal.throwIfAborted();
      this.#reportProgress();
      return targetResults(targets, this.#runner);
    }
  }

  #verdict(error: Error | undefined): Omit<GraphOutcome, "finishedAt"> {
    if (error) return { result: this.ended ? "cancelled" : "error", message: error.message };
    const [{ result, message } = BUILT] = this.#runner?.failures.values() ?? [];
    return { result, message };
  }

  #reportProgress(): void {
    if (this.#runner?.plan.steps.length) this.#followers.progress(this.#runner.counts());
  }

  #startGracePeriod(): void {
    const { clock, settings, builder } = this.deps;
    builder.reviewBackground();
    const cancel = (): void => this.cancel(new Error("nobody is waiting for the graph"));
    this.#graceTimer = clock.after(settings().gracePeriod, cancel);
  }
}
