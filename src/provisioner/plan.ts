import { type Forecast, forecast, wantedWith } from "./forecast/forecast.ts";
import type { LaunchBackoff } from "./launch-backoff.ts";
import type { Pool } from "./pool.ts";
import { isStaying, type PoolMember } from "./pool-member.ts";
import { size } from "./sizing.ts";
import { type Observation, UNUSED } from "./workload.ts";

/** Faults or missed heartbeats in a row after which a machine is replaced. */
const MAX_FAILURES = 4;

/** About what a boot costs, so that waiting for more work is never much dearer than leaving. */
export const DEFAULT_GRACE_PERIOD_MS = 60_000;

/** A machine that is past `maxAge` when it becomes ready gets this long to receive a build. */
const FIRST_OFFER_GRACE_MS = 10_000;

export type ScalingAction =
  | { readonly action: "launch"; readonly count: number; readonly reason: string }
  | {
      readonly action: "start" | "recall" | "release" | "retire";
      readonly member: PoolMember;
      readonly reason: string;
    };

export interface PoolPlan {
  readonly name: string;
  readonly waiting: number;
  readonly running: number;
  readonly wanted: number;
  readonly forecast?: Forecast | undefined;
  /**
   * `release` drains a healthy machine that is surplus, `recall` undoes that, and `retire` drains
   * one for good.
   */
  readonly steps: readonly ScalingAction[];
}

export interface PlanInput {
  readonly pools: readonly Pool[];
  readonly members: readonly PoolMember[];
  /** Missing while the workload cannot be observed. Then nothing is scaled in. */
  readonly observation: Observation | undefined;
  launchBackoff(pool: string): LaunchBackoff;
  /** Why the pool cannot get another machine. */
  launchProblem(pool: Pool): string | undefined;
  /** How long the pool's next machine should take to be ready. */
  bootMs(pool: Pool): number;
  readonly now: number;
}

/** Works out what to launch and remove now. It changes nothing, so `drover plan` can print it. */
export function plan(snapshot: PlanInput): PoolPlan[] {
  const { pools, observation, now } = snapshot;
  const members = snapshot.members.filter(({ stage }) => stage.name !== "gone");
  const excess = new Set(pools.flatMap((pool) => beyondMaxMachines(pool, members)));
  const retirements = new Map(
    members.map((member) => [member, whyRetire(member, excess, snapshot)]),
  );
  const retiring = (name: string): ScalingAction[] =>
    members.flatMap((member) => {
      const reason = member.pool === name && retirements.get(member);
      return reason ? { action: "retire", member, reason } : [];
    });
  const keptIn = (name: string): PoolMember[] =>
    members.filter((member) => member.pool === name && !retirements.get(member));

  const loads = pools.map((pool) => {
    const staying = keptIn(pool.name).filter(isStaying);
    // The last report of a scheduler that has frozen may count a slot that another has taken since.
    const runningOn = (member: PoolMember): number =>
      Math.min(observation?.usage(member).running ?? 0, pool.maxJobs);
    const running = staying.reduce((sum, member) => sum + runningOn(member), 0);
    const usable = keptIn(pool.name).filter(
      ({ stage }) => stage.name !== "terminating" && (stage.name !== "draining" || stage.surplus),
    );
    const leaving = members.filter((member) => member.pool === pool.name).length - usable.length;
    return {
      pool,
      staying,
      running,
      ceiling: snapshot.launchProblem(pool)
        ? staying.length
        : Math.max(0, pool.maxMachines - leaving),
    };
  });
  const configured = size(loads, observation?.demand ?? [], now).map((present) => {
    const { pool, waiting, running } = present;
    const kept = keptIn(pool.name);
    const have = kept.filter(isStaying).length;
    const expected = forecast(present, { loads, observation, bootMs: snapshot.bootMs, now });
    const wanted = expected ? wantedWith(expected, present, have) : present.wanted;
    const basis = expected && wanted !== present.wanted ? expected : undefined;
    const reason =
      `${(basis ?? present).waiting} waiting and ${(basis ?? present).running} running` +
      `${basis ? ` expected in ${basis.bootSeconds} s` : ""}, at ` +
      `${pool.runnablesPerMachine} per machine: wants ${wanted}, has ${have}`;
    const room = pool.maxMachines - members.filter((member) => member.pool === pool.name).length;
    const steps =
      have < wanted
        ? grow(pool, kept, wanted - have, room, reason, snapshot)
        : shrink(kept, have - wanted, gracePeriodOf(pool, expected), snapshot);
    return {
      name: pool.name,
      waiting,
      running,
      wanted,
      forecast: expected,
      steps: [...retiring(pool.name), ...steps],
    };
  });
  const removed = new Set(
    members.map(({ pool }) => pool).filter((name) => !pools.some((pool) => pool.name === name)),
  );
  return [
    ...configured,
    ...[...removed].map((name) => ({
      name,
      waiting: 0,
      running: 0,
      wanted: 0,
      steps: retiring(name),
    })),
  ];
}

function grow(
  pool: Pool,
  members: readonly PoolMember[],
  lacking: number,
  room: number,
  reason: string,
  snapshot: PlanInput,
): ScalingAction[] {
  const launchBackoff = snapshot.launchBackoff(pool.name);
  const draining = members
    .filter(({ stage }) => stage.name === "draining" && stage.surplus)
    .slice(0, lacking);
  const coming = members.filter(
    ({ stage }) => stage.name === "launching" || stage.name === "booting",
  ).length;
  let allowed = lacking - draining.length;
  if (launchBackoff.launchesOneAtATime) allowed = Math.min(allowed, Math.max(0, 1 - coming));
  if (snapshot.launchProblem(pool)) allowed = 0;
  const stopped = members.filter(({ stage }) => stage.name === "stopped").slice(0, allowed);
  const count = Math.min(allowed - stopped.length, room);
  return [
    ...draining.map((member): ScalingAction => ({ action: "recall", member, reason })),
    ...stopped.map((member): ScalingAction => ({ action: "start", member, reason })),
    ...(count > 0 ? [{ action: "launch", count, reason } as const] : []),
  ];
}

/** The default is a guess that more builds may follow. A forecast of whole graphs knows. */
function gracePeriodOf({ gracePeriod }: Pool, expected: Forecast | undefined): number {
  return gracePeriod ?? (expected?.complete ? 0 : DEFAULT_GRACE_PERIOD_MS);
}

/** Releases the newest idle machines first, since placement packs work onto the oldest. */
function shrink(
  members: readonly PoolMember[],
  surplus: number,
  gracePeriod: number,
  { observation, now }: PlanInput,
): ScalingAction[] {
  const idle = members.filter(
    (member) =>
      member.stage.name === "ready" &&
      observation?.usage(member).busy === false &&
      now - (member.idleSince ?? now) >= gracePeriod,
  );
  const reason =
    gracePeriod === 0
      ? "it is surplus and idle"
      : `it is surplus, and has been idle for the grace period of ${gracePeriod / 1000} s`;
  return idle
    .reverse()
    .slice(0, surplus)
    .map((member) => ({ action: "release", member, reason }));
}

function beyondMaxMachines(pool: Pool, members: readonly PoolMember[]): PoolMember[] {
  return members
    .filter(
      (member) =>
        member.pool === pool.name && (isStaying(member) || member.stage.name === "stopped"),
    )
    .slice(pool.maxMachines);
}

function whyRetire(
  member: PoolMember,
  excess: ReadonlySet<PoolMember>,
  { pools, observation, now }: PlanInput,
): string | undefined {
  const { stage, instance } = member;
  const kept = stage.name === "booting" || stage.name === "ready" || stage.name === "stopped";
  if (!kept && !(stage.name === "draining" && stage.surplus)) return undefined;
  const pool = pools.find(({ name, ec2 }) => name === member.pool && ec2.region === member.region);
  if (!pool) return "its pool is no longer in the configuration";
  if (instance?.reclaimed) return "EC2 is taking it back";
  if (stage.name === "booting" && now - member.since > pool.bootTimeout) {
    return (
      `it was not ready within ${pool.bootTimeout / 1000} s: ` +
      `${member.lastFailure ?? "it never came up"}`
    );
  }
  if (stage.name === "stopped" && !pool.stopOnIdle) return "it is stopped, and stopOnIdle is off";
  if (!observation) return undefined;
  const usage = member.served ? observation.usage(member) : UNUSED;
  if (usage.drained) return "it was drained";
  if (pool.maxBuilds !== undefined && usage.builds >= pool.maxBuilds)
    return `it has had its ${pool.maxBuilds} builds`;
  // One that took longer than maxAge to boot would otherwise never be given a build.
  const wasOffered =
    stage.name === "ready"
      ? usage.builds > 0 || now - member.since > FIRST_OFFER_GRACE_MS
      : member.served;
  if (pool.maxAge !== undefined && wasOffered && now - member.createdAt > pool.maxAge)
    return "it has reached maxAge";
  if (stage.name === "ready" && Math.max(usage.failures, member.failedCalls ?? 0) >= MAX_FAILURES)
    return "it has stopped working";
  return excess.has(member) ? "its pool has more than maxMachines" : undefined;
}
