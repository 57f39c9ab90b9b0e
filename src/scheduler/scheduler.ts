import { EventEmitter } from "node:events";
import type { Needs } from "../machines/index.ts";
import type { BuildResult, PathInfo, StorePath } from "../nix/index.ts";
import type { Timer } from "../time/index.ts";
import { type Availability, availabilityOf } from "./availability.ts";
import {
  type BuilderEntry,
  type BuilderSet,
  MachineRegistry,
} from "./builders/machine-registry.ts";
import { isPinnedIn } from "./builders/store-probe.ts";
import { Durations } from "./durations.ts";
import type { SchedulerEvents } from "./events.ts";
import type { Attempt } from "./executor/attempt.ts";
import { executeAttempt } from "./executor/index.ts";
import { explainNoMachine } from "./explain.ts";
import { KilledBuilds } from "./load/killed-builds.ts";
import { LoadSampler } from "./load/load-sampler.ts";
import { type FutureBuild, MAX_OUTLOOK_BUILDS, type Outlook, outlookOf } from "./outlook.ts";
import { Dispatcher } from "./queue/dispatcher.ts";
import { freeSlots, takesBuilds } from "./queue/machine-entry.ts";
import { PathIndex } from "./queue/path-index.ts";
import { largestInputs, totalNarSize } from "./queue/placement.ts";
import { PostponedBuilds } from "./queue/postponed-builds.ts";
import type { Settings } from "./settings.ts";
import { type Demand, type Supply, type Usage, unmetDemand } from "./supply.ts";
import type { BuildContext } from "./task/build-context.ts";
import { outcomeOfError, outcomeOfResult } from "./task/build-record.ts";
import type { BuildSpec } from "./task/build-spec.ts";
import { BuildTask, type TaskOptions } from "./task/build-task.ts";
import { locateInputs } from "./task/locate-inputs.ts";
import { runTask } from "./task/run-task.ts";
import type { LogStorage } from "./task/task-log.ts";

const REFRESH_MS = 1000;

/** A build that has been accepted and has not reached the queue yet. */
export interface Reservation {
  readonly needs: Needs;
  /** The machine on which a slot is kept for it, if one was free. */
  readonly entry: BuilderEntry | undefined;
  /** For a build that will not be submitted after all. Further calls do nothing. */
  cancel(): void;
}

/** Owns the tasks in flight, the queue, the machines and the index of their paths. */
export class Scheduler {
  readonly events = new EventEmitter<SchedulerEvents>();
  readonly postponed = new PostponedBuilds<BuilderSet>();
  readonly paths = new PathIndex();
  readonly dispatcher = new Dispatcher(this.paths, () => this.settings);
  readonly registry: MachineRegistry;
  readonly durations: Durations;
  readonly tasks = new Set<BuildTask>();
  beforeAttempt: Attempt["beforeAttempt"];
  logs: LogStorage | undefined;
  /** Lists at most `limit` of the builds that graphs will submit, the nearest first. */
  futureBuilds: (limit: number) => FutureBuild[] = () => [];
  readonly #tasksByDrv = new Map<StorePath, Set<BuildTask>>();
  /** Each with the function that frees its slot. */
  readonly #reservations = new Map<Reservation, (() => void) | undefined>();
  readonly #sampler = new LoadSampler(
    () => this.settings,
    (machine, overloads) => this.events.emit("overload", { machine, overloads }),
  );
  readonly #timer: Timer;
  #submittedSinceRefresh = false;

  constructor(
    public settings: Settings,
    readonly killedBuilds = new KilledBuilds(settings.clock),
  ) {
    this.#timer = settings.clock.every(REFRESH_MS, () => this.#refresh());
    this.durations = new Durations(settings.clock, () => this.#reestimate());
    this.dispatcher.onBacklog = () => void this.durations.load();
    this.registry = new MachineRegistry(() => this.settings, {
      onListChange: () => this.dispatcher.reconsider(),
      onHealthChange: ({ uri, health }) => {
        this.events.emit("health", { machine: uri, health });
        this.dispatcher.reconsider();
      },
    });
  }

  /** What a new build would find. It answers from memory. */
  availability(machineSet: BuilderSet, needs: Needs): Availability {
    const arriving = [...this.#reservations.keys()].filter(
      (other) => !other.entry && other.needs.system === needs.system,
    );
    return availabilityOf(this.dispatcher, { machineSet, needs, avoid: [] }, arriving.length);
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
    { machineSet, scope }: Pick<BuildContext, "machineSet" | "scope">,
    needs: Needs,
    entry?: BuilderEntry,
  ): Reservation {
    const { queue } = this.dispatcher;
    const reservation: Reservation = {
      needs,
      entry,
      cancel: () => this.#endReservation(reservation) && this.dispatcher.reconsider(),
    };
    const alone = this.#reservations.size === 0;
    const fitting = (): readonly BuilderEntry[] =>
      queue.groupFor({ machineSet, needs, avoid: [] }).entries;
    const likeliest = entry ?? (alone ? queue.place(fitting()) : undefined);
    likeliest?.builder.accessFor(scope).sessions.warm();
    this.#reservations.set(reservation, entry?.slots.reserve());
    return reservation;
  }

  /** Starts a build. The caller should `follow` the task at once, or it misses its first events. */
  submit(
    spec: BuildSpec,
    context: BuildContext,
    options: TaskOptions & { readonly reservation?: Reservation } = {},
  ): BuildTask {
    const logs = context.isRebuild ? undefined : this.logs;
    const task = new BuildTask(spec, context, this.settings.clock, { ...options, logs });
    this.#estimate(task);
    const sameDerivation = this.#tasksByDrv.get(spec.drvPath) ?? new Set();
    this.#tasksByDrv.set(spec.drvPath, sameDerivation.add(task));
    this.tasks.add(task);
    this.#submittedSinceRefresh = true;
    void this.#run(task, options.reservation ?? this.reserve(context, spec.needs))
      .then(
        (result) => outcomeOfResult(result, task.machine),
        (error: Error) => outcomeOfError(task.signal.reason ?? error, task.signal.aborted),
      )
      .then((outcome) => {
        this.tasks.delete(task);
        sameDerivation.delete(task);
        if (sameDerivation.size === 0) this.#tasksByDrv.delete(spec.drvPath);
        const record = task.finish(outcome);
        if (context.isRebuild) return;
        this.durations.learn(record);
        this.events.emit("finished", record);
      });
    return task;
  }

  /** Makes a task at least as urgent as a new one with these options, for someone who joins it. */
  raisePriority(task: BuildTask, { priority, since }: Record<"priority" | "since", number>): void {
    const equivalent = priority + task.since - since;
    if (equivalent <= task.priority) return;
    task.priority = equivalent;
    if (task.state.phase === "queue") this.dispatcher.queue.reorder();
  }

  /** Puts tasks before all that have a lower serial number. */
  bump(tasks: readonly BuildTask[], serial: number): void {
    for (const task of tasks) task.bump = serial;
    this.dispatcher.queue.reorder();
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
    return this.dispatcher.pools;
  }

  supply({ pools, machines }: Supply): void {
    this.dispatcher.pools = pools;
    this.registry.provide(machines);
    this.dispatcher.reconsider();
  }

  /** No more machines will come. Builds can still wait for those that are there. */
  closePools(problem: string): void {
    const usable = this.registry
      .poolEntries()
      .filter((entry) => takesBuilds(entry) && !entry.maxBuilds);
    this.dispatcher.pools = this.pools.map((pool) =>
      usable.some((entry) => entry.pool === pool.name) ? pool : { ...pool, problem },
    );
    this.dispatcher.reconsider();
  }

  /** Queued and postponed builds that the free slots of listed machines cannot take. */
  demand(): Demand[] {
    const { queue } = this.dispatcher;
    const queued = queue
      .groups()
      .filter(({ machineSet }) => machineSet.withPools)
      .map((group) => ({ group, count: group.size }));
    const postponed = this.postponed
      .kinds(this.settings.clock.now())
      .map(({ count, ...kind }) => ({ group: queue.groupFor({ ...kind, avoid: [] }), count }));
    return unmetDemand([...queued, ...postponed]);
  }

  /** Absent if no pool could use it, or if it could not account for all of `demand`. */
  outlook(): Outlook | undefined {
    const { queue } = this.dispatcher;
    const { durations, tasks } = this;
    const now = this.settings.clock.now();
    if (this.pools.length === 0 || tasks.size === 0 || tasks.size > MAX_OUTLOOK_BUILDS) return;
    if (this.postponed.kinds(now).length > 0) return;
    if (queue.groups().some(({ avoid }) => avoid.length > 0)) return;
    const future = this.futureBuilds(MAX_OUTLOOK_BUILDS - tasks.size);
    return outlookOf([...tasks], future, { durations, now, groupFor: queue.groupFor.bind(queue) });
  }

  /** By the URI of each provisioned machine. */
  usage(): Record<string, Usage> {
    const entries = this.registry.poolEntries();
    return Object.fromEntries(entries.map((entry) => [entry.machine.uri, usageOf(entry)]));
  }

  close(): void {
    this.#timer.cancel();
    this.registry.close();
  }

  async #run(task: BuildTask, reservation: Reservation): Promise<BuildResult> {
    const { dispatcher, paths, events, settings, killedBuilds } = this;
    const { spec, context } = task;
    let onSaved: Attempt["onSaved"];
    try {
      const killsLoaded = killedBuilds.load();
      const inputs = await context.inputs.infos(spec.inputs, task.signal);
      await killsLoaded;
      if (events.listenerCount("outputs") > 0) onSaved = this.#announcer(task, inputs);
      task.largestInputs = largestInputs(inputs);
      task.inputBytes = totalNarSize(inputs);
      const kind = { machineSet: context.machineSet, needs: spec.needs, avoid: [] };
      const free = dispatcher.queue
        .groupFor(kind)
        .entries.filter((entry) => entry === reservation.entry || freeSlots(entry) > 0);
      await locateInputs(
        task,
        free.map(({ builder }) => builder),
        paths,
        settings.clock,
      );
      if (killedBuilds.latest(spec))
        await this.#sampler.measureMemory(dispatcher.queue.groupFor(kind).entries);
    } catch (error) {
      reservation.cancel();
      throw error;
    }
    // The task joins the queue in the same turn, so nobody else can take the slot in between.
    this.#endReservation(reservation);
    const sameDerivation = (): Iterable<BuildTask> => this.#tasksByDrv.get(spec.drvPath) ?? [];
    const execute = executeAttempt;
    const beforeAttempt: Attempt["beforeAttempt"] = (...args) => this.beforeAttempt?.(...args);
    const deps = { dispatcher, execute, paths, events, settings, sameDerivation, onSaved };
    return runTask(task, { ...deps, beforeAttempt, killedBuilds, sampler: this.#sampler });
  }

  #announcer({ spec, spans, context }: BuildTask, inputs: readonly PathInfo[]): Attempt["onSaved"] {
    return async (outputs) => {
      const { store } = context.outputs;
      if (!store) return;
      const { uri, nix, sessions } = store;
      const pending: Promise<unknown>[] = [];
      const saved = { ...outputs, spec, inputs, spans, store: { uri, nix } };
      this.events.emit("outputs", saved, { sessions, waitFor: (work) => void pending.push(work) });
      await Promise.allSettled(pending);
    };
  }

  #estimate(task: BuildTask): void {
    task.estimateMs = this.durations.estimateMs(task.spec.drvPath, task.spec.needs.system);
  }

  #reestimate(): void {
    for (const task of this.tasks) this.#estimate(task);
    this.dispatcher.queue.reorder();
  }

  #endReservation(reservation: Reservation): boolean {
    this.#reservations.get(reservation)?.();
    return this.#reservations.delete(reservation);
  }

  #refresh(): void {
    const postponed = this.postponed.kinds(this.settings.clock.now());
    const users = [...[...this.tasks].map(({ context }) => context), ...postponed];
    this.registry.refresh(new Set(users.map(({ machineSet }) => machineSet)));
    this.dispatcher.reconsider();
    this.#sampler.tick(this.registry.entries(), this.tasks.size > 0 || this.#submittedSinceRefresh);
    this.#submittedSinceRefresh = false;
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
