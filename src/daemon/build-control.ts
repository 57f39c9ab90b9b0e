import type { Graph, Step, StepRunner } from "../graph/index.ts";
import {
  type BuildDetails,
  type BuildTask,
  buildName,
  CancelledByOperator,
  detailsOfTask,
  type Scheduler,
  secondsByPhase,
} from "../scheduler/index.ts";
import type { HistoryEntry, HistoryFilter, HistoryRecorder } from "../state/index.ts";
import { waitAtMost } from "../time/index.ts";
import { detailsOfEntry } from "./history-entry.ts";
import { log } from "./log.ts";

/** A cancelled build ends within moments, unless it is in the middle of importing its outputs. */
const CANCEL_WAIT_MS = 10_000;
const MAX_LISTED = 20;

/** A build or a graph that `cancel` or `bump` has reached, and its state afterwards. */
export interface AffectedBuild extends Pick<BuildDetails, "drvPath" | "name" | "client" | "state"> {
  readonly kind: "build" | "graph";
}

export interface CancelRequest {
  readonly build: string;
  readonly user: string;
  readonly reason?: string | undefined;
}

/** A step of a graph that has not been handed to the scheduler. */
interface PendingStep {
  readonly runner: StepRunner;
  readonly step: Step;
}

interface InFlight {
  readonly tasks: readonly BuildTask[];
  readonly steps: readonly PendingStep[];
  /** Those that are shown under the name, if no task has it. */
  readonly graphs: readonly Graph[];
}

/**
 * Finds builds by what an operator calls them, which is the path of a .drv or a name as the status
 * shows it, and cancels or bumps them. It owns the count of bumps.
 */
export class BuildControl {
  #bumps = 0;

  constructor(
    readonly scheduler: Scheduler,
    readonly graphs: () => readonly Graph[],
    readonly history: HistoryRecorder,
    readonly isPredecessorStopping: () => boolean,
    readonly client?: string,
  ) {}

  /** A view that finds only the builds of that client, and cancels them for it alone. */
  of(client: string): Pick<BuildControl, "details" | "cancel" | "has"> {
    const graphs = (): Graph[] => this.graphs().filter((graph) => graph.client.name === client);
    return new BuildControl(this.scheduler, graphs, this.history, () => false, client);
  }

  /** Whether that derivation is being built, or has been. */
  async has(drvPath: string): Promise<boolean> {
    return this.#tasksCalled(drvPath).length > 0 || !!(await this.#latest({ build: drvPath }));
  }

  /** The build in flight, or else the latest. With `until`, the latest that had ended by then. */
  async details(build: string, until?: number): Promise<BuildDetails | undefined> {
    const inFlight = until === undefined ? this.#detailsInFlight(build) : undefined;
    if (inFlight) return inFlight;
    const entry = await this.#latest({ build, until, withDetails: true });
    return entry && detailsOfEntry(entry);
  }

  async cancel({ build, user, reason }: CancelRequest): Promise<AffectedBuild[]> {
    const { tasks, steps, graphs } = await this.#require(build);
    const cause = new CancelledByOperator(user, reason);
    log("info", "cancelling a build", { build, user, reason });
    for (const graph of graphs) graph.cancel(cause);
    if (graphs.length > 0) return graphs.map((graph) => affectedGraph(graph, "cancelled"));

    const { client } = this;
    for (const task of tasks) client ? task.withdraw(client, cause) : task.cancel(cause);
    for (const { runner, step } of steps) runner.cancelStep(step, cause);
    const stopped = tasks.filter(({ signal }) => signal.aborted);
    const ended = Promise.all(stopped.map(({ outcome }) => outcome));
    await waitAtMost(this.scheduler.clock, CANCEL_WAIT_MS, ended);
    const stateOf = (task: BuildTask): BuildDetails => ({
      ...this.#detailsOf(task),
      ...(client && { client }),
      ...(!stopped.includes(task) && { state: "cancelled" }),
    });
    return [
      ...tasks.map(stateOf).map(affected),
      ...steps.map((step) => affected({ ...detailsOfStep(step), state: "cancelled" })),
    ];
  }

  async bump(build: string): Promise<AffectedBuild[]> {
    const { tasks, steps, graphs } = await this.#require(build);
    const serial = ++this.#bumps;
    log("info", "bumping a build", { build });
    const inGraphs =
      graphs.length > 0
        ? graphs.flatMap(({ runner }) => runner?.bump(runner.plan.steps, serial) ?? [])
        : steps.flatMap(({ runner, step }) => runner.bump([step], serial));
    this.scheduler.bump([...tasks, ...inGraphs], serial);
    if (graphs.length > 0) return graphs.map((graph) => affectedGraph(graph, "build"));
    return [...tasks.map((task) => this.#detailsOf(task)), ...steps.map(detailsOfStep)].map(
      affected,
    );
  }

  /** An open page asks each second, so the graphs are only searched if no task matches. */
  #detailsInFlight(build: string): BuildDetails | undefined {
    const tasks = this.#tasksCalled(build);
    const task = tasks.find(({ state }) => state.phase !== "queue") ?? tasks[0];
    if (task) return this.#detailsOf(task);
    const [step] = this.#findInGraphs(build).steps;
    return step && detailsOfStep(step);
  }

  async #latest(filter: Omit<HistoryFilter, "limit">): Promise<HistoryEntry | undefined> {
    return (await this.history.search({ ...filter, wantedBy: this.client, limit: 1 }))[0];
  }

  #detailsOf(task: BuildTask): BuildDetails {
    return detailsOfTask(task, this.scheduler.clock.now());
  }

  #tasksCalled(build: string): BuildTask[] {
    const { client } = this;
    const tasks = [...this.scheduler.tasks].filter(
      ({ spec, followers }) => isCalled(spec.drvPath, build) && (!client || followers.has(client)),
    );
    requireOneDerivation(
      build,
      tasks.map(({ spec }) => spec.drvPath),
    );
    return tasks;
  }

  /** Throws if a name stands for several derivations. Tasks hide graphs, which hide steps. */
  #find(build: string): InFlight {
    const tasks = this.#tasksCalled(build);
    if (!tasks[0]) return { tasks, ...this.#findInGraphs(build) };
    return { tasks, steps: this.#stepsCalled(tasks[0].spec.drvPath), graphs: [] };
  }

  #findInGraphs(build: string): Omit<InFlight, "tasks"> {
    const graphs = this.graphs().filter(({ name }) => name === build);
    const steps = this.#stepsCalled(build);
    const paths =
      graphs.length > 0 ? graphs.map(firstTarget) : steps.map(({ step }) => step.drvPath);
    requireOneDerivation(build, paths);
    return { steps: steps.filter(({ step }) => step.drvPath === paths[0]), graphs };
  }

  #stepsCalled(build: string): PendingStep[] {
    return this.graphs().flatMap(({ runner }) => pendingSteps(runner, build));
  }

  async #require(build: string): Promise<InFlight> {
    const found = this.#find(build);
    if (found.tasks.length + found.steps.length + found.graphs.length > 0) return found;
    const last = await this.#latest({ build }).catch(() => undefined);
    const where = this.client ? "for you" : "in this scheduler";
    const hint = last
      ? `Its last build has ended, with the result "${last.result}"`
      : '"drover status" shows those that are';
    const predecessor = this.isPredecessorStopping()
      ? ". A scheduler that is stopping may have it. A second SIGTERM cancels all of its builds"
      : "";
    throw new Error(`"${build}" is neither running nor queued ${where}. ${hint}${predecessor}`);
  }
}

function isCalled(drvPath: string, build: string): boolean {
  return drvPath === build || (drvPath.endsWith(`-${build}.drv`) && buildName(drvPath) === build);
}

function requireOneDerivation(build: string, drvPaths: readonly string[]): void {
  const paths = [...new Set(drvPaths)];
  if (paths.length <= 1) return;
  const list = paths.slice(0, MAX_LISTED).join("\n  ");
  throw new Error(`${paths.length} builds are called "${build}". Give one's path:\n  ${list}`);
}

function pendingSteps(runner: StepRunner | undefined, build: string): PendingStep[] {
  if (!runner) return [];
  const isPending = (step: Step): boolean =>
    step.state !== "done" && step.state !== "failed" && !runner.taskOf(step);
  return runner.plan.steps
    .filter((step) => isCalled(step.drvPath, build) && isPending(step))
    .map((step) => ({ runner, step }));
}

function detailsOfStep({ runner, step: { drvPath, needs, bump } }: PendingStep): BuildDetails {
  return {
    drvPath,
    name: buildName(drvPath),
    system: needs.system,
    client: runner.context.client.name,
    state: "waiting",
    waitingFor: "other steps of its graph",
    bumped: bump > 0,
    seconds: secondsByPhase([]),
    spans: [],
    attempts: [],
  };
}

function firstTarget({ targets }: Graph): string {
  return targets[0]?.path ?? "";
}

function affected({ drvPath, name, client, state }: BuildDetails): AffectedBuild {
  return { kind: "build", drvPath, name, client, state };
}

function affectedGraph(graph: Graph, state: AffectedBuild["state"]): AffectedBuild {
  const { name, client } = graph;
  return { kind: "graph", drvPath: firstTarget(graph), name, client: client.name, state };
}
