import { EventEmitter } from "node:events";
import type { Needs } from "../machines/index.ts";
import type { BuildResult, PathInfo, StorePath } from "../nix/index.ts";
import { totalNarSize } from "../nix/index.ts";
import { isPinnedIn, PathLocations, type Quarantine, SessionScope } from "../stores/index.ts";
import type { Clock, Timer } from "../time/index.ts";
import { type Availability, availabilityOf } from "./availability.ts";
import {
  type BuilderEntry,
  type BuilderSet,
  MachineRegistry,
} from "./builders/machine-registry.ts";
import type { RunningBuild, RunningBuildFiles } from "./detached/running-build.ts";
import { parseRunningBuild } from "./detached/running-build.ts";
import { ClaimedError, RunningBuilds } from "./detached/running-builds.ts";
import { type DurationSample, Durations } from "./durations.ts";
import type { SchedulerEvents } from "./events.ts";
import type { Attempt } from "./executor/attempt.ts";
import { executeAttempt, resumeAttempt } from "./executor/index.ts";
import { explainNoMachine } from "./explain.ts";
import type { KilledBuilds } from "./load/killed-builds.ts";
import { LoadSampler } from "./load/load-sampler.ts";
import { type FutureBuild, MAX_OUTLOOK_BUILDS, type Outlook, outlookOf } from "./outlook.ts";
import { PoolNotices } from "./pool-notices.ts";
import { Dispatcher, type Leases, mayLaunch } from "./queue/dispatcher.ts";
import { freeSlots, takesBuilds } from "./queue/machine-entry.ts";
import { type Input, largestInputs } from "./queue/placement.ts";
import type { PostponedBuild } from "./queue/postponed-builds.ts";
import type { Settings } from "./settings.ts";
import { distinctEntries, type Snapshot, snapshotOf } from "./snapshot.ts";
import { type Demand, type Supply, type Usage, unmetDemand } from "./supply.ts";
import type { BuildContext } from "./task/build-context.ts";
import { kindOf } from "./task/build-context.ts";
import type { Refusal } from "./task/build-record.ts";
import { outcomeOfError, outcomeOfResult, recordOfRefusal } from "./task/build-record.ts";
import type { BuildSpec } from "./task/build-spec.ts";
import { BuildTask, type TaskOptions } from "./task/build-task.ts";
import { locateInputs } from "./task/locate-inputs.ts";
import { runTask, type TaskDeps } from "./task/run-task.ts";
import { yieldingOf } from "./task/slot-finder.ts";
import type { LogStorage } from "./task/task-log.ts";
import { absentClient, watchAdopted } from "./task/watch-adopted.ts";
import { type WhyReport, why } from "./why.ts";

const REFRESH_MS = 1000;
/** A client that is stopped before it has named its inputs must not keep a slot. */
const MAX_RESERVATION_MS = 10_000;
/** A waiting client finds a new scheduler at once, but a large graph must then be planned again. */
const RETURN_MS = 30_000;

/** A build that has been accepted and has not reached the queue yet. */
export interface Reservation {
  readonly needs: Needs;
  /** The machine on which a slot is kept for it, if one was free. */
  readonly entry: BuilderEntry | undefined;
  /** For a build that will not be submitted after all. Further calls do nothing. */
  cancel(): void;
}

export interface SchedulerDeps {
  /** Asked each time, since a reload changes them. */
  settings(): Settings;
  readonly killedBuilds: KilledBuilds;
  readonly quarantine: Quarantine;
  readonly leases?: Leases;
  readonly logs?: LogStorage;
  /** Without them, no build outlives this scheduler. */
  readonly runningBuildFiles?: RunningBuildFiles;
  /** Reads the stored history, the latest build first. */
  readDurations(): Promise<readonly DurationSample[]>;
  /** Lists at most `limit` of the builds that graphs will submit, the nearest first. */
  futureBuilds(limit: number): FutureBuild[];
}

/** What others may do with the machines. The rest of the registry is the scheduler's. */
export type Machines = Pick<
  MachineRegistry,
  "machineSet" | "ownStoreSet" | "entries" | "preview" | "problems" | "keep" | "setDrained"
>;

/** Owns the tasks in flight, the queue, the machines and the knowledge of where paths are. */
export class Scheduler {
  readonly events = new EventEmitter<SchedulerEvents>();
  readonly clock: Clock;
  readonly durations: Durations;
  readonly #deps: SchedulerDeps;
  readonly #locations = new PathLocations();
  readonly #dispatcher: Dispatcher;
  readonly #registry: MachineRegistry;
  readonly #notices: PoolNotices;
  readonly #sampler: LoadSampler;
  readonly #running: RunningBuilds<{ task: BuildTask; entry: BuilderEntry }>;
  readonly #tasks = new Set<BuildTask>();
  readonly #tasksByDrv = new Map<StorePath, Set<BuildTask>>();
  /** Each with the function that frees its slot. */
  readonly #reservations = new Map<Reservation, () => void>();
  readonly #timer: Timer;
  #submittedSinceRefresh = false;
  #reviewIsDue = false;

  constructor(deps: SchedulerDeps) {
    const { settings, leases } = deps;
    this.#deps = deps;
    this.clock = settings().clock;
    this.#timer = this.clock.every(REFRESH_MS, () => this.#refresh());
    this.durations = new Durations(this.clock, deps.readDurations, () => this.#reestimate());
    const onBacklog = (): void => void this.durations.load();
    this.#dispatcher = new Dispatcher({ locations: this.#locations, leases, settings, onBacklog });
    this.#running = new RunningBuilds(deps.runningBuildFiles);
    this.#notices = new PoolNotices(this.#dispatcher);
    this.#sampler = new LoadSampler(settings, (machine, overloads) =>
      this.events.emit("overload", { machine, overloads }),
    );
    this.#registry = new MachineRegistry(settings, {
      onListChange: () => this.reconsider(),
      onHealthChange: ({ uri, health }) => {
        this.events.emit("health", { machine: uri, health });
        this.reconsider();
      },
    });
  }

  get machines(): Machines {
    return this.#registry;
  }

  get tasks(): ReadonlySet<BuildTask> {
    return this.#tasks;
  }

  /** Given a client, it lists only the builds that this client is waiting for. */
  snapshot(client?: string): Snapshot {
    const now = this.clock.now();
    const postponed = this.#dispatcher.postponed.kinds(now);
    return snapshotOf(this.#registry.entries(), [...this.#tasks], postponed, now, client);
  }

  /** Shows how placement sees a build. */
  why(entries: readonly BuilderEntry[], needs: Needs, inputs: readonly Input[]): WhyReport {
    return why(this.#dispatcher, distinctEntries(entries, needs), needs, inputs);
  }

  /** To be called when another scheduler has taken or freed slots. */
  reconsider(): void {
    this.#dispatcher.reconsider();
  }

  /** To be called when `background` may have changed for tasks. Many calls cost as much as one. */
  reviewBackground(): void {
    if (this.#reviewIsDue) return;
    this.#reviewIsDue = true;
    queueMicrotask(() => {
      this.#reviewIsDue = false;
      this.#dispatcher.reviewBackground();
    });
  }

  /** Records a build that was never submitted, because no machine fits it. */
  recordRefusal(build: Refusal): void {
    this.events.emit("finished", recordOfRefusal(build, this.clock.now()));
  }

  /** Counts a build that Nix will offer again as demand, or without `build`, no longer. */
  setPostponed(key: string, build?: PostponedBuild<BuilderSet>): void {
    if (build) this.#dispatcher.postponed.note(key, build);
    else this.#dispatcher.postponed.drop(key);
  }

  /** The kinds of build that are waiting for a slot, but for those in the background. */
  waiting(): Needs[] {
    return this.#dispatcher.queue
      .groups()
      .flatMap(({ needs, background }) => (background ? [] : needs));
  }

  /** What a new build would find. It answers from memory. */
  availability(machineSet: BuilderSet, needs: Needs): Availability {
    const arriving = [...this.#reservations.keys()].filter(
      (other) => !other.entry && other.needs.system === needs.system,
    );
    return availabilityOf(this.#dispatcher, { machineSet, needs, avoid: [] }, arriving.length);
  }

  /** Says, for each machine and pool, why it would not take such a build. */
  explain(machineSet: BuilderSet, needs: Needs): string {
    return explainNoMachine(machineSet, this.pools, needs);
  }

  /**
   * Counts a build that is coming, and keeps a slot for it on `entry`. A hook needs this, since Nix
   * names a build's inputs only after it has been told the machine.
   */
  reserve(
    context: Pick<BuildContext, "machineSet" | "scope" | "only">,
    needs: Needs,
    entry?: BuilderEntry,
  ): Reservation {
    const { queue } = this.#dispatcher;
    const reservation: Reservation = {
      needs,
      entry,
      cancel: () => this.#endReservation(reservation) && this.reconsider(),
    };
    const alone = this.#reservations.size === 0;
    const fitting = (): readonly BuilderEntry[] => queue.groupFor(kindOf(context, needs)).entries;
    const likeliest = entry ?? (alone ? queue.place(fitting()) : undefined);
    likeliest?.builder.accessFor(context.scope).sessions.warm();
    const freeSlot = entry?.slots.reserve();
    const timer = this.clock.after(MAX_RESERVATION_MS, reservation.cancel);
    this.#reservations.set(reservation, () => {
      timer.cancel();
      freeSlot?.();
    });
    return reservation;
  }

  /** Starts a build. The caller should `follow` the task at once, or it misses its first events. */
  submit(
    spec: BuildSpec,
    context: BuildContext,
    options: TaskOptions & { readonly reservation?: Reservation } = {},
  ): BuildTask {
    const { logs } = this.#deps;
    const claimed = this.#running.claim(spec);
    const task = new BuildTask(spec, context, this.clock, {
      ...options,
      logs,
      adopted: claimed?.build,
      onBackgroundChange: () => this.reviewBackground(),
    });
    if (claimed) {
      this.#track(task, this.#resume(task, claimed.build, claimed.watcher.entry));
      claimed.watcher.task.cancel(new ClaimedError("its client is back"));
      options.reservation?.cancel();
    } else
      this.#track(task, this.#run(task, options.reservation ?? this.reserve(context, spec.needs)));
    return task;
  }

  /** Makes a task at least as urgent as a new one with these options, for someone who joins it. */
  raisePriority(task: BuildTask, { priority, since }: Record<"priority" | "since", number>): void {
    const equivalent = priority + task.since - since;
    if (equivalent <= task.priority) return;
    task.priority = equivalent;
    if (task.state.phase === "queue") this.#dispatcher.queue.reorder();
  }

  /** Puts tasks before all that have a lower serial number. */
  bump(tasks: readonly BuildTask[], serial: number): void {
    for (const task of tasks) task.bump = serial;
    this.#dispatcher.queue.reorder();
  }

  /** Whether that local store is building the derivation for us, so that its offer is a loop. */
  async isBuildingIn(stateDir: string, drvPath: StorePath): Promise<boolean> {
    for (const { state } of this.#tasksByDrv.get(drvPath) ?? []) {
      if (state.phase === "build" && (await isPinnedIn(stateDir, state.storeProbePath)))
        return true;
    }
    return false;
  }

  get pools(): Supply["pools"] {
    return this.#dispatcher.pools;
  }

  supply({ pools, machines }: Supply): void {
    this.#dispatcher.pools = pools;
    this.#registry.provide(machines);
    this.reconsider();
  }

  /** No more machines will come. Builds can still wait for those that are there. */
  closePools(problem: string): void {
    const usable = this.#registry
      .poolEntries()
      .filter((entry) => takesBuilds(entry) && !entry.maxBuilds);
    this.#dispatcher.pools = this.pools.map((pool) =>
      usable.some((entry) => entry.pool === pool.name) ? pool : { ...pool, problem },
    );
    this.reconsider();
  }

  /** Queued and postponed builds that the free slots of listed machines cannot take. */
  demand(): Demand[] {
    const { queue } = this.#dispatcher;
    const queued = queue
      .groups()
      .filter(mayLaunch)
      .map((group) => ({ group, count: group.size }));
    const postponed = this.#dispatcher.postponed
      .kinds(this.clock.now())
      .map(({ count, ...kind }) => ({ group: queue.groupFor({ ...kind, avoid: [] }), count }));
    return unmetDemand([...queued, ...postponed]);
  }

  /** Absent if no pool could use it, or if it could not account for all of `demand`. */
  outlook(): Outlook | undefined {
    const { queue } = this.#dispatcher;
    const { durations } = this;
    const now = this.clock.now();
    if (this.pools.length === 0 || this.#tasks.size > MAX_OUTLOOK_BUILDS) return;
    const tasks = [...this.#tasks].filter((task) => !task.context.only && !task.background);
    if (tasks.length === 0) return;
    if (this.#dispatcher.postponed.kinds(now).length > 0) return;
    if (queue.groups().some(({ avoid }) => avoid.length > 0)) return;
    const future = this.#deps.futureBuilds(MAX_OUTLOOK_BUILDS - tasks.length);
    return outlookOf(tasks, future, { durations, now, groupFor: queue.groupFor.bind(queue) });
  }

  /** By the URI of each provisioned machine. */
  usage(): Record<string, Usage> {
    const entries = this.#registry.poolEntries();
    return Object.fromEntries(entries.map((entry) => [entry.machine.uri, usageOf(entry)]));
  }

  /**
   * Takes up the builds that earlier schedulers of this host have left running. `waitMs` says how
   * long each waits for its client to submit it again, before it is stopped.
   */
  adopt(waitMs: (spec: BuildSpec) => number): void {
    this.#running.adopt((build) => {
      const scope = new SessionScope({ daemon: "", env: build.env, settings: {} });
      const entry = this.#registry.adopt(build, scope.nix);
      const context = absentClient(build, entry, scope);
      const options = { logs: this.#deps.logs, adopted: build };
      const task = new BuildTask(build.spec, context, this.clock, options);
      const grant = this.#dispatcher.occupy(entry, context.client, yieldingOf(task));
      // A graph whose client is not back by then is one that nobody waits for.
      const nobody = { client: build.spec.client, abandoned: true };
      const abandoning = this.clock.after(RETURN_MS, () => {
        task.follow(task.signal, undefined, nobody).catch(() => {});
        this.reviewBackground();
      });
      const giveUp = (): void => task.cancel(new Error("its client has not come back"));
      const timer = this.clock.after(waitMs(build.spec), giveUp);
      task.signal.addEventListener("abort", () => this.#running.drop(build));
      const watching = watchAdopted(build, { ...this.#shared(task), task, grant });
      this.#track(
        task,
        watching.finally(() => {
          abandoning.cancel();
          timer.cancel();
          this.#running.drop(build);
        }),
      );
      return { task, entry };
    });
  }

  /** Whether any of those machines runs a build of this scheduler, or one that another has left. */
  hasBuildOn(uris: readonly string[]): boolean {
    const isNamed = (machine: string | undefined): boolean => uris.some((uri) => uri === machine);
    if ([...this.#tasks].some(({ span }) => isNamed(span.machine))) return true;
    const records = this.#deps.runningBuildFiles?.peek() ?? [];
    return records.some((record) => isNamed(parseRunningBuild(record)?.machine.uri));
  }

  /** Whether submitting that spec would go on with an adopted build. */
  hasAdopted(spec: BuildSpec): boolean {
    return this.#running.find(spec) !== undefined;
  }

  /** From now on, only builds that a successor could take up are started. */
  prepareHandOver(): void {
    if (this.#running.state === "running") this.#running.state = "restarting";
  }

  /** The tasks whose work would be lost if this process ended now. */
  get boundTasks(): BuildTask[] {
    return [...this.#tasks].filter((task) => {
      const { phase } = task.state;
      const isSafe = this.#running.has(task) || task.context.background;
      return (phase === "build" || phase === "download") && !isSafe;
    });
  }

  /** Leaves the detached builds to the next scheduler. Nothing more is built. */
  handOver(): void {
    this.#timer.cancel();
    this.#running.handOver();
  }

  async close(): Promise<void> {
    this.#timer.cancel();
    if (this.#running.state !== "handed-over") await this.#registry.close();
  }

  #track(task: BuildTask, running: Promise<BuildResult>): void {
    const { drvPath } = task.spec;
    const sameDerivation = this.#tasksByDrv.get(drvPath) ?? new Set();
    this.#estimate(task);
    this.#tasksByDrv.set(drvPath, sameDerivation.add(task));
    this.#tasks.add(task);
    this.#submittedSinceRefresh = true;
    void running
      .then(
        (result) => outcomeOfResult(result, task.machine),
        (error: Error) => outcomeOfError(task.signal.reason ?? error, task.signal.aborted),
      )
      .then((outcome) => {
        this.#tasks.delete(task);
        sameDerivation.delete(task);
        if (sameDerivation.size === 0) this.#tasksByDrv.delete(drvPath);
        const record = task.finish(outcome);
        if (task.unrecorded || task.signal.reason instanceof ClaimedError) return;
        this.durations.learn(record);
        this.events.emit("finished", record);
      });
  }

  /** What all attempts of a task get from the scheduler. */
  #shared({ spec }: BuildTask): Pick<TaskDeps, keyof TaskDeps & keyof Attempt> {
    return {
      settings: this.#deps.settings(),
      locations: this.#locations,
      quarantine: this.#deps.quarantine,
      running: this.#running,
      sameDerivation: () => this.#tasksByDrv.get(spec.drvPath) ?? [],
    };
  }

  #taskDeps(task: BuildTask, inputs: readonly PathInfo[]): TaskDeps {
    const { events } = this;
    task.largestInputs = largestInputs(inputs);
    task.inputBytes = totalNarSize(inputs);
    return {
      ...this.#shared(task),
      dispatcher: this.#dispatcher,
      events,
      killedBuilds: this.#deps.killedBuilds,
      sampler: this.#sampler,
      execute: executeAttempt,
      onSaved: events.listenerCount("outputs") > 0 ? this.#announcer(task, inputs) : undefined,
    };
  }

  async #resume(task: BuildTask, build: RunningBuild, entry: BuilderEntry): Promise<BuildResult> {
    const { spec, context, signal } = task;
    const adopted = {
      grant: this.#dispatcher.occupy(entry, context.client, yieldingOf(task)),
      execute: resumeAttempt(build),
    };
    // Even a task that is cancelled by now must go on, since only its attempt can stop the build.
    const inputs = await context.inputs.infos(spec.inputs, signal).catch(() => []);
    return runTask(task, { ...this.#taskDeps(task, inputs), adopted });
  }

  async #run(task: BuildTask, reservation: Reservation): Promise<BuildResult> {
    const { killedBuilds } = this.#deps;
    const dispatcher = this.#dispatcher;
    const locations = this.#locations;
    const { spec, context } = task;
    let deps: TaskDeps;
    try {
      const killsLoaded = killedBuilds.load();
      const inputs = await context.inputs.infos(spec.inputs, task.signal);
      await killsLoaded;
      deps = this.#taskDeps(task, inputs);
      const kind = kindOf(context, spec.needs);
      const free = dispatcher.queue
        .groupFor(kind)
        .entries.filter((entry) => entry === reservation.entry || freeSlots(entry) > 0);
      await locateInputs(
        task,
        free.map(({ builder }) => builder),
        locations,
        this.clock,
      );
      if (killedBuilds.latest(spec))
        await this.#sampler.measureMemory(dispatcher.queue.groupFor(kind).entries);
    } catch (error) {
      reservation.cancel();
      throw error;
    }
    // The task joins the queue in the same turn, so nobody else can take the slot in between.
    this.#endReservation(reservation);
    return runTask(task, deps);
  }

  #announcer(task: BuildTask, inputs: readonly PathInfo[]): TaskDeps["onSaved"] {
    const { spans, context } = task;
    return async ({ export: _, ...outputs }) => {
      const { store } = context.outputs;
      if (!store) return;
      const { uri, nix, sessions } = store;
      const pending: Promise<unknown>[] = [];
      const saved = { ...outputs, inputs, spans, store: { uri, nix } };
      this.events.emit("outputs", saved, {
        sessions,
        storeLog: () => task.endLog({ status: outputs.status, result: "built" }),
        waitFor: (work) => void pending.push(work),
      });
      await Promise.allSettled(pending);
    };
  }

  #estimate(task: BuildTask): void {
    task.estimateMs = this.durations.estimateMs(task.spec.drvPath, task.spec.needs.system);
  }

  #reestimate(): void {
    for (const task of this.#tasks) this.#estimate(task);
    this.#dispatcher.queue.reorder();
  }

  #endReservation(reservation: Reservation): boolean {
    this.#reservations.get(reservation)?.();
    return this.#reservations.delete(reservation);
  }

  #refresh(): void {
    const postponed = this.#dispatcher.postponed.kinds(this.clock.now());
    const users = [...[...this.#tasks].map(({ context }) => context), ...postponed];
    this.#registry.refresh(new Set(users.map(({ machineSet }) => machineSet)));
    this.reconsider();
    this.#sampler.tick(
      this.#registry.entries(),
      this.#tasks.size > 0 || this.#submittedSinceRefresh,
    );
    this.#submittedSinceRefresh = false;
    this.#notices.announce(this.#tasks, this.clock.now());
  }
}

function usageOf({ slots, builder: { health } }: BuilderEntry): Usage {
  const { taken: running, busy, started: builds, drained } = slots;
  return {
    running,
    busy,
    builds,
    failures: health.state === "down" ? health.failures : 0,
    drained,
  };
}
