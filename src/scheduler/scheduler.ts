import { EventEmitter } from "node:events";
import type { Needs } from "../machines/index.ts";
import { type BuildResult, type StorePath, succeeded } from "../nix/index.ts";
import {
  type BuilderEntry,
  type BuilderSet,
  MachineRegistry,
} from "./builders/machine-registry.ts";
import { isPinnedIn } from "./builders/store-probe.ts";
import type { ClientStore } from "./client-store.ts";
import type { SchedulerEvents } from "./events.ts";
import { printable } from "./printable.ts";
import { Dispatcher } from "./queue/dispatcher.ts";
import { freeSlots, isOpen } from "./queue/machine-entry.ts";
import { place } from "./queue/placement.ts";
import { PostponedBuilds } from "./queue/postponed-builds.ts";
import type { Settings } from "./settings.ts";
import { type Demand, type Supply, type Usage, unmetDemand } from "./supply.ts";
import type { BuildRequest, Job, Outcome } from "./task/build-spec.ts";
import { Build } from "./task/build-task.ts";
import { survey } from "./task/locate-inputs.ts";
import { buildSomewhere } from "./task/run-task.ts";

const REFRESH_MS = 1000;

/** What a new build would find. */
export interface Availability {
  /** The machines and pools that fit, whether up or not. */
  readonly fitting: readonly string[];
  /** Slots on those that are up, and that pools could add. */
  readonly capacity: number;
  /** Builds ahead of it that want the same machines. */
  readonly queued: number;
  /** The machine that it would start on at once, if there is one, and that machine's speed factor. */
  readonly free: BuilderEntry | undefined;
  readonly freeSpeed: number | undefined;
}

/** Owns the queue, the connections and the health of each machine. */
export class Scheduler {
  readonly events = new EventEmitter<SchedulerEvents>();
  readonly postponed = new PostponedBuilds<BuilderSet>();
  readonly registry: MachineRegistry;
  readonly dispatcher = new Dispatcher(() => this.settings.reconnectGraceMs);
  readonly builds = new Set<Build>();
  readonly #timer = setInterval(() => this.#refresh(), REFRESH_MS).unref();
  /** Accepted builds that have not reached the queue yet. */
  readonly #preparing = new Set<Build>();

  constructor(public settings: Settings) {
    this.registry = new MachineRegistry(() => this.settings, {
      changed: () => this.dispatcher.reconsider(),
      health: ({ uri, health }) => {
        this.events.emit("health", { machine: uri, health });
        this.dispatcher.reconsider();
      },
    });
  }

  /** Answers from memory. */
  availability(machineSet: BuilderSet, needs: Needs): Availability {
    const group = this.dispatcher.queue.groupFor({ machineSet, needs, avoid: [] });
    const { entries, size } = group;
    const pools = this.dispatcher.poolsFor(group);
    const distinct = [...new Map(entries.map((seat) => [seat.slots, seat])).values()];
    const total = (slotsOf: (seat: BuilderEntry) => number): number =>
      distinct.reduce((sum, seat) => sum + slotsOf(seat), 0);
    const rivals = [...this.#preparing].filter(
      ({ request }) => !request.promised && request.needs.system === needs.system,
    ).length;
    const free = total(freeSlots) > rivals ? place(entries, []) : undefined;
    return {
      fitting: [
        ...distinct.flatMap(({ machine, pool }) => (pool === undefined ? machine.uri : [])),
        ...pools.map(({ name }) => `pool ${name}`),
      ],
      capacity:
        total((seat) => (isOpen(seat) && seat.pool === undefined ? seat.machine.maxJobs : 0)) +
        pools.reduce((sum, pool) => sum + (pool.problem ? 0 : pool.maxMachines * pool.maxJobs), 0),
      queued: size + Math.max(0, rivals - total(freeSlots)),
      free,
      freeSpeed: free?.machine.speedFactor,
    };
  }

  /** Says, for each machine and pool, why it would not take such a build. */
  explain(machineSet: BuilderSet, needs: Needs): string {
    return this.dispatcher.explain(machineSet, needs);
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
  closePools(reason: string): void {
    const serving = (name: string): boolean =>
      this.registry
        .poolEntries()
        .some((seat) => seat.pool === name && isOpen(seat) && !seat.maxBuilds);
    this.dispatcher.pools = this.pools.map((pool) =>
      serving(pool.name) ? pool : { ...pool, problem: reason },
    );
    this.dispatcher.reconsider();
  }

  /** Queued and postponed builds that the free slots of listed machines cannot take. */
  demand(): Demand[] {
    const { queue } = this.dispatcher;
    const queued = queue.groups().filter(({ machineSet }) => machineSet.withPools);
    const postponed = this.postponed
      .kinds(Date.now())
      .map(({ count, ...kind }) => ({ group: queue.groupFor({ ...kind, avoid: [] }), count }));
    return unmetDemand([...queued.map((group) => ({ group, count: group.size })), ...postponed]);
  }

  /** By the URI of each provisioned machine. */
  usage(): Record<string, Usage> {
    const entries = this.registry
      .poolEntries()
      .map(({ machine, slots, builder: { health } }): [string, Usage] => {
        const failures = health.state === "benched" ? health.failures : 0;
        return [
          machine.uri,
          {
            running: slots.load,
            busy: slots.engaged > 0,
            builds: slots.started,
            failures,
            drained: slots.drained,
          },
        ];
      });
    return Object.fromEntries(entries);
  }

  /** Whether the store is building that derivation for us right now, so that taking it back would close a loop. */
  async isBuildingIn(home: ClientStore, drvPath: StorePath): Promise<boolean> {
    for (const { marker } of this.#buildsOf(drvPath))
      if (marker && (await isPinnedIn(home.stateDir, marker))) return true;
    return false;
  }

  /** Runs one build to its end. Never rejects. */
  async run(request: BuildRequest): Promise<Outcome> {
    const build = new Build(request, () => this.#buildsOf(request.drvPath));
    this.builds.add(build);
    const outcome = await this.#prepareAndBuild(build).then(
      (result) => verdict(result, build.machine),
      (error: Error) => failure(error, request.signal),
    );
    this.builds.delete(build);
    this.events.emit("finished", build.finish(outcome));
    return outcome;
  }

  close(): void {
    clearInterval(this.#timer);
    this.registry.close();
  }

  async #prepareAndBuild(build: Build): Promise<BuildResult> {
    const { promised } = build.request;
    this.#preparing.add(build);
    if (promised) promised.slots.promised++;
    const endPreparation = (): void => {
      if (this.#preparing.delete(build) && promised) promised.slots.promised--;
    };
    try {
      const job = await this.#prepare(build);
      endPreparation();
      return buildSomewhere(build, job, {
        dispatcher: this.dispatcher,
        events: this.events,
        settings: this.settings,
      });
    } catch (error) {
      endPreparation();
      this.dispatcher.reconsider();
      throw error;
    }
  }

  async #prepare(build: Build): Promise<Job> {
    const { request } = build;
    const { home, signal } = request;
    home.sessions.warm();
    const { entries } = this.dispatcher.queue.groupFor({ ...request, avoid: [] });
    // The likeliest machine's session starts up while the local store's does.
    const likeliest =
      request.promised ?? (this.#preparing.size === 1 ? place(entries, []) : undefined);
    likeliest?.builder.accessFor(home).sessions.warm();
    const job = await request.job;
    build.weigh(await home.infos(job.inputs, signal));
    await survey(build, entries);
    return job;
  }

  #buildsOf(drvPath: StorePath): Build[] {
    return [...this.builds].filter(({ request }) => request.drvPath === drvPath);
  }

  #refresh(): void {
    const wanted = [
      ...[...this.builds].map(({ request }) => request),
      ...this.postponed.kinds(Date.now()),
    ];
    this.registry.refresh(new Set(wanted.map(({ machineSet }) => machineSet)));
    this.dispatcher.reconsider();
  }
}

function verdict(result: BuildResult, machine: string | undefined): Outcome {
  if (succeeded(result)) return { ...result, result: "built", message: "" };
  const message = printable(
    `on '${machine}' failed: ${result.message.replace(/^\S*error:\S* /, "")}`,
  );
  return { ...result, result: result.status === "TimedOut" ? "timed-out" : "failed", message };
}

function failure(error: Error, signal: AbortSignal): Outcome {
  const message = signal.aborted ? "was cancelled" : printable(`failed: ${error.message}`);
  return {
    result: signal.aborted ? "cancelled" : "error",
    status: "MiscFailure",
    message,
    outputs: new Map(),
  };
}
