import TinyQueue from "tinyqueue";
import { mismatchReason, type Needs } from "../../machines/index.ts";
import type { Demand, Outlook, OutlookBuild } from "../../scheduler/index.ts";
import type { Pool } from "../pool.ts";

/** A build that has run for this many times its estimate is no longer expected to end soon. */
const OVERDUE_FACTOR = 2;
/** What a build takes besides its build phase, in seconds. */
const OVERHEAD = 1;

/** The machines of one pool that are staying. */
export interface PoolCapacity {
  readonly pool: Pool;
  /** The URIs of those that are ready. */
  readonly ready: ReadonlySet<string>;
  /** For each of the others, the seconds until it should be. */
  readonly readyIn: readonly number[];
  /** The slots that are taken now, also by builds that are in no outlook. */
  readonly running: number;
  /** How many more builds `maxBuilds` allows them all. */
  readonly buildsLeft: number;
}

export interface Scenario {
  /** How far to look ahead, in seconds. */
  readonly horizon: number;
  /** Each build is taken to last this many times its estimate. */
  readonly durationFactor: number;
}

export interface SimulationResult {
  /** For each pool, the builds on it at the horizon, and the most that it had until then. */
  readonly pools: readonly { readonly running: number; readonly peak: number }[];
  /** The builds that are ready at the horizon and have no slot. */
  readonly demand: readonly Demand[];
}

/** A pool, or listed machines that fit the same kinds of build. */
interface Slots {
  total: number;
  running: number;
  peak: number;
  buildsLeft: number;
}

interface Kind {
  readonly needs: Needs;
  readonly withPools: boolean;
  readonly poolsOnly: boolean;
  /** In the order in which the scheduler uses them. */
  readonly slots: readonly Slots[];
  readonly ready: TinyQueue<Build>;
}

interface Build {
  readonly facts: OutlookBuild;
  readonly rank: number;
  readonly kind: Kind;
  readonly dependents: Build[];
  unbuiltInputs: number;
}

/** Plays the outlooks forward on the machines that exist or are booting. It launches none. */
export function simulate(
  outlooks: readonly Outlook[],
  capacities: readonly PoolCapacity[],
  scenario: Scenario,
): SimulationResult {
  const simulation = new Simulation(capacities, scenario);
  for (const outlook of outlooks) simulation.add(outlook);
  return simulation.run();
}

class Simulation {
  readonly #events = new TinyQueue<{ at: number; happen(): void }>([], (a, b) => a.at - b.at);
  readonly #pools: (Slots & PoolCapacity)[];
  readonly #kinds: Kind[] = [];

  constructor(
    capacities: readonly PoolCapacity[],
    readonly scenario: Scenario,
  ) {
    this.#pools = capacities.map((capacity) => {
      const { pool, ready, running } = capacity;
      return { ...capacity, total: ready.size * pool.maxJobs, peak: running };
    });
    for (const slots of this.#pools) {
      const happen = (): void => {
        slots.total += slots.pool.maxJobs;
      };
      for (const at of slots.readyIn) this.#events.push({ at, happen });
    }
  }

  add(outlook: Outlook): void {
    const listed = outlook.listed.map(({ kinds, slots: total }) => {
      return { kinds, total, running: 0, peak: 0, buildsLeft: Number.POSITIVE_INFINITY };
    });
    const kinds = outlook.kinds.map(({ needs, withPools }, index): Kind => {
      const own = listed.filter((group) => group.kinds.includes(index));
      const pools = this.#pools.filter(({ pool }) => withPools && !mismatchReason(pool, needs));
      const ready = new TinyQueue<Build>([], (a, b) => a.rank - b.rank);
      return { needs, withPools, poolsOnly: own.length === 0, slots: [...own, ...pools], ready };
    });
    this.#kinds.push(...kinds);

    const builds: Build[] = [];
    for (const [rank, facts] of outlook.builds.entries()) {
      const { on, inputs = [], elapsed = 0 } = facts;
      const kind = kinds[facts.kind] as Kind;
      const build = { facts, rank, kind, dependents: [], unbuiltInputs: inputs.length };
      builds.push(build);
      for (const input of inputs) builds[input]?.dependents.push(build);
      if (on === undefined) {
        if (inputs.length === 0) kind.ready.push(build);
        continue;
      }
      const slots = typeof on === "number" ? listed[on] : this.#poolOf(on);
      // A pool's count includes its running builds already.
      if (slots && typeof on === "number") slots.running++;
      this.#endAt(this.#remaining(facts, elapsed), build, slots);
    }
  }

  run(): SimulationResult {
    for (let now = 0; now <= this.scenario.horizon; ) {
      while ((this.#events.peek()?.at ?? Number.POSITIVE_INFINITY) <= now)
        this.#events.pop()?.happen();
      for (const kind of this.#kinds) this.#startBuilds(kind, now);
      now = this.#events.peek()?.at ?? Number.POSITIVE_INFINITY;
    }
    const demand = this.#kinds.flatMap(({ needs, withPools, poolsOnly, ready }) =>
      withPools && ready.length > 0 ? { needs, poolsOnly, count: ready.length, avoid: [] } : [],
    );
    return { pools: this.#pools, demand };
  }

  #startBuilds({ slots: choices, ready }: Kind, now: number): void {
    for (const slots of choices) {
      while (ready.length > 0 && slots.running < slots.total && slots.buildsLeft > 0) {
        const build = ready.pop() as Build;
        slots.running++;
        slots.buildsLeft--;
        slots.peak = Math.max(slots.peak, slots.running);
        this.#endAt(now + this.#remaining(build.facts, 0), build, slots);
      }
    }
  }

  /** `slots` is absent for a build on a machine that is being removed. */
  #endAt(at: number, { dependents }: Build, slots: Slots | undefined): void {
    if (at > this.scenario.horizon) return;
    const happen = (): void => {
      if (slots) slots.running = Math.max(0, slots.running - 1);
      for (const next of dependents) if (--next.unbuiltInputs === 0) next.kind.ready.push(next);
    };
    this.#events.push({ at, happen });
  }

  /** A build that is late ends at once in a fast scenario, and never in a slow one. */
  #remaining({ estimate = Number.POSITIVE_INFINITY }: OutlookBuild, elapsed: number): number {
    const { durationFactor } = this.scenario;
    const left = estimate * durationFactor + OVERHEAD - elapsed;
    if (left >= 0) return left;
    const mayEndSoon = durationFactor <= 1 && elapsed <= OVERDUE_FACTOR * estimate + OVERHEAD;
    return mayEndSoon ? 0 : Number.POSITIVE_INFINITY;
  }

  #poolOf(uri: string): Slots | undefined {
    return this.#pools.find(({ ready }) => ready.has(uri));
  }
}
