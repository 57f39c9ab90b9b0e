import { mismatchReason } from "../../machines/index.ts";
import type { Outlook } from "../../scheduler/index.ts";
import type { Pool } from "../pool.ts";
import { type PoolMember, uriOf } from "../pool-member.ts";
import { type PoolLoad, type Size, size } from "../sizing.ts";
import type { Observation } from "../workload.ts";
import { type PoolCapacity, simulate } from "./simulate.ts";

/** A queue counts as clearing in time only if it does with builds this much slower than usual. */
const SLOW_FACTOR = 1.5;

/** What a pool is expected to face by the time that a machine launched now would be ready. */
export interface Forecast {
  readonly bootSeconds: number;
  /** The builds that will be waiting for it and running on it then, unless it grows. */
  readonly waiting: number;
  readonly running: number;
  /** The machines that those call for. */
  readonly wanted: number;
  /** The most machines that it will use until then. */
  readonly used: number;
  /** Whether all builds are steps of graphs and have a history, so that nothing is unseen. */
  readonly complete: boolean;
}

export interface StayingLoad extends PoolLoad {
  readonly staying: readonly PoolMember[];
}

export interface ForecastInput {
  readonly loads: readonly StayingLoad[];
  readonly observation: Observation | undefined;
  bootMs(pool: Pool): number;
  readonly now: number;
}

/** Returns nothing if the pool has forecasts off, or no scheduler can say what is coming. */
export function forecast(present: Size, input: ForecastInput): Forecast | undefined {
  const { pool } = present;
  const { loads, observation, now } = input;
  const { outlooks = [], demandWithoutOutlook = [] } = observation ?? {};
  if (!pool.forecast || !observation || outlooks.length === 0) return undefined;
  const index = loads.findIndex((load) => load.pool === pool);
  const horizon = input.bootMs(pool) / 1000;
  const capacities = loads.map((load) => capacityOf(load, observation, input));

  const fast = { durationFactor: 1 - pool.forecastMargin, horizon };
  const slow = { durationFactor: SLOW_FACTOR, horizon };
  const scenarios = [fast, slow].map((scenario) => {
    const { pools, demand } = simulate(outlooks, capacities, scenario);
    const loadsWith = (count: "running" | "peak"): PoolLoad[] =>
      loads.map((load, at) => ({ ...load, running: pools[at]?.[count] ?? 0 }));
    return {
      atHorizon: size(loadsWith("running"), [...demand, ...demandWithoutOutlook], now)[
        index
      ] as Size,
      used: (size(loadsWith("peak"), [], now)[index] as Size).wanted,
    };
  });
  const candidates = scenarios.map(({ atHorizon }) => atHorizon);
  // A queue that has already lasted for a boot time has shown that the estimates are wrong.
  if (longestWait(outlooks, pool) > horizon) candidates.push(present);
  const { waiting, running, wanted } = candidates.reduce((a, b) => (b.wanted > a.wanted ? b : a));
  const used = Math.max(...scenarios.map((scenario) => scenario.used));
  const complete = demandWithoutOutlook.length === 0 && outlooks.every((each) => each.complete);
  return { bootSeconds: Math.round(horizon), waiting, running, wanted, used, complete };
}

/** The pool grows only for what a new machine would find, and keeps what it will use before. */
export function wantedWith({ wanted, used }: Forecast, present: Size, have: number): number {
  return Math.max(wanted, Math.min(have, Math.max(used, present.wanted)));
}

function capacityOf(
  { pool, staying, running }: StayingLoad,
  observation: Observation,
  { bootMs, now }: ForecastInput,
): PoolCapacity {
  const ready = staying.filter(({ stage }) => stage.name === "ready");
  const coming = staying.filter(({ stage }) => stage.name !== "ready");
  const { maxBuilds = Number.POSITIVE_INFINITY } = pool;
  const left = (member: PoolMember): number => maxBuilds - observation.usage(member).builds;
  return {
    pool,
    running,
    ready: new Set(ready.map(uriOf)),
    readyIn: coming.map(({ since }) => Math.max(0, since + bootMs(pool) - now) / 1000),
    buildsLeft: staying.reduce((sum, member) => sum + left(member), 0),
  };
}

/** In seconds, among the queued builds that the pool could take. */
function longestWait(outlooks: readonly Outlook[], pool: Pool): number {
  const waits = outlooks.flatMap(({ kinds, builds }) => {
    const fits = kinds.map(({ needs, withPools }) => withPools && !mismatchReason(pool, needs));
    return builds.map(({ kind, on, elapsed = 0 }) =>
      fits[kind] && on === undefined ? elapsed : 0,
    );
  });
  return Math.max(0, ...waits);
}
