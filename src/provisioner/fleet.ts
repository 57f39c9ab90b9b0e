import type { EventEmitter } from "node:events";
import { backoffMs, type Clock } from "../time/index.ts";
import { type Cloud, CloudError, classOf, type Placement } from "./cloud.ts";
import type { Costs } from "./costs/costs.ts";
import { usesPrices } from "./costs/prices.ts";
import { SpotPrices } from "./costs/spot-prices.ts";
import type { FleetState, Journal } from "./journal.ts";
import { LaunchBackoff } from "./launch-backoff.ts";
import { LaunchRateLimiter } from "./launch-rate-limiter.ts";
import { boot } from "./lifecycle/boot.ts";
import {
  CONSISTENCY_MS,
  type InstanceSsh,
  type LifecycleContext,
  type ProvisionerEvents,
} from "./lifecycle/context.ts";
import { heartbeat } from "./lifecycle/heartbeat.ts";
import { launch, prepareLaunch } from "./lifecycle/launch.ts";
import { stop, terminate } from "./lifecycle/remove.ts";
import type { ScalingAction } from "./plan.ts";
import type { Pool } from "./pool.ts";
import { enterStage, type PoolMember, type Stage } from "./pool-member.ts";
import { CALL_BACKOFF } from "./retrying-task.ts";

/** During a commit that took longer than this, another scheduler may have taken over. */
const COMMIT_VALID_MS = 3000;
/**
 * The longest wait between logins to a booting instance. sshd penalises more than about one try a
 * second, and a longer wait only delays builds.
 */
const LONGEST_BOOT_RETRY_MS = 3000;

type Call = (context: LifecycleContext, member: PoolMember) => Promise<void>;

const CALLS: Record<Stage["name"], Call | undefined> = {
  launching: launch,
  booting: boot,
  ready: heartbeat,
  draining: heartbeat,
  stopped: stop,
  terminating: terminate,
  gone: undefined,
};

export interface ProvisionerDeps {
  readonly ssh: InstanceSsh;
  readonly events: EventEmitter<ProvisionerEvents>;
  readonly journal: Journal;
  readonly clock: Clock;
  /** Without it, no cost is estimated and no budget applies. */
  readonly costs?: Costs;
  /** Why no instance of the pool could ever be logged in to. */
  loginProblem?(pool: Pool): string | undefined;
  cloud(region: string): Cloud;
  random(): number;
}

/** Owns the members of all pools, and makes the calls that move each to its next stage. */
export class Fleet implements LifecycleContext {
  readonly ssh: InstanceSsh;
  readonly events: EventEmitter<ProvisionerEvents>;
  readonly cloud: (region: string) => Cloud;
  /** Once this is set, every commit fails, so nothing more is changed in EC2. */
  halted = false;
  readonly #rateLimiter = new LaunchRateLimiter();
  /** Removed pools stay, since their draining machines still need heartbeats. */
  readonly #pools = new Map<string, Pool>();
  readonly #launchBackoff = new Map<string, LaunchBackoff>();
  readonly #spotPrices = new Map<string, SpotPrices>();
  readonly #preparing = new Set<string>();
  #reportedAt: number | undefined;

  constructor(
    readonly deps: ProvisionerDeps,
    readonly state: FleetState,
  ) {
    this.ssh = deps.ssh;
    this.events = deps.events;
    this.cloud = deps.cloud;
  }

  now(): number {
    return this.deps.clock.now();
  }

  /** Sets the pools. A pool whose configuration has changed starts with no back-off. */
  configure(pools: readonly Pool[]): void {
    for (const pool of pools) {
      if (JSON.stringify(pool) !== JSON.stringify(this.#pools.get(pool.name))) {
        this.#launchBackoff.delete(pool.name);
        this.#spotPrices.delete(pool.name);
      }
      this.#pools.set(pool.name, pool);
    }
  }

  pool(name: string): Pool | undefined {
    return this.#pools.get(name);
  }

  launchBackoff(pool: string): LaunchBackoff {
    const launchBackoff = this.#launchBackoff.get(pool) ?? new LaunchBackoff();
    this.#launchBackoff.set(pool, launchBackoff);
    return launchBackoff;
  }

  spotPrices({ name, ec2 }: Pool): SpotPrices {
    const onFailure = (error: Error): void =>
      this.#reportCloudFailure("reading spot prices", name, error);
    const prices =
      this.#spotPrices.get(name) ??
      new SpotPrices(ec2, this.cloud(ec2.region), () => this.now(), onFailure);
    this.#spotPrices.set(name, prices);
    return prices;
  }

  /** Keeps the prices of running spot instances current, in the pools that use prices. */
  refreshSpotPrices(): void {
    for (const { pool: name, stage, instance } of this.state.members) {
      const pool = this.pool(name);
      if (instance?.spot && stage.name !== "gone" && pool && usesPrices(pool))
        void this.spotPrices(pool).refresh();
    }
  }

  budgetProblem(name: string): string | undefined {
    const pool = this.pool(name);
    return pool && this.deps.costs?.budgetProblem(pool);
  }

  /**
   * Adds a member that an earlier provisioner launched. Its count of builds is unknown, so it is
   * drained if its pool has `maxBuilds`.
   */
  takeOver(member: PoolMember): void {
    this.state.members.push(member);
    member.idleSince = this.now();
    if (member.stage.name === "booting") member.since = this.now();
    const reusable = member.stage.name === "ready" || member.stage.name === "booting";
    if (reusable && member.served && this.pool(member.pool)?.maxBuilds !== undefined) {
      enterStage(
        member,
        { name: "draining", reason: "it may have had its builds", surplus: false },
        this.now(),
      );
    }
  }

  move(member: PoolMember, stage: Stage, reason?: string): void {
    if (member.stage.name === "gone") return;
    enterStage(member, stage, this.now());
    this.announce(member, reason);
  }

  /** Tells the listeners which stage a member is now in. */
  announce({ pool, instance, stage }: PoolMember, reason: string | undefined): void {
    this.events.emit("stage", { pool, instance: instance?.id, stage: stage.name, reason });
  }

  async commit(): Promise<void> {
    const startedAt = this.now();
    if (!this.halted) await this.deps.journal.write(this.state, true);
    if (this.halted) throw new Error("this scheduler has stopped provisioning");
    if (this.now() - startedAt > COMMIT_VALID_MS)
      throw new Error("writing the journal took too long");
  }

  tryTakeLaunchPermit(): boolean {
    return this.#rateLimiter.take(this.now());
  }

  applyStep(pool: string, step: ScalingAction): void {
    const { action, reason } = step;
    if (action === "launch") void this.#prepareLaunch(pool, step.count, reason);
    else if (action === "start") this.move(step.member, { name: "booting" }, reason);
    else if (action === "recall") this.move(step.member, { name: "ready" }, reason);
    else {
      const { stage, since } = step.member;
      const overdue =
        stage.name === "booting" &&
        this.now() - since > (this.pool(pool)?.bootTimeout ?? Number.POSITIVE_INFINITY);
      if (
        overdue ||
        (stage.name === "ready" && !step.member.answeredHeartbeat && step.member.failedCalls)
      )
        this.launchBackoff(pool).failedToBoot(`${step.member.instance?.id}: ${reason}`, this.now());
      if (stage.name === "stopped") this.move(step.member, { name: "terminating" }, reason);
      else
        this.move(step.member, { name: "draining", reason, surplus: action === "release" }, reason);
    }
  }

  /** Starts each member's next call if that is due, and forgets members that ended long ago. */
  advance(): void {
    const { members } = this.state;
    const forgotten = ({ stage, since, instance }: PoolMember): boolean =>
      stage.name === "gone" && (!instance || this.now() - since > 2 * CONSISTENCY_MS);
    members.splice(0, members.length, ...members.filter((member) => !forgotten(member)));
    for (const member of members) this.#callIfDue(member, CALLS[member.stage.name]);
  }

  /** Starts the heartbeats that are due, and changes nothing in EC2. */
  sendHeartbeats(): void {
    for (const member of this.state.members)
      if (CALLS[member.stage.name] === heartbeat) this.#callIfDue(member, heartbeat);
  }

  /** Reports the time that instances have run since the last call. */
  reportRunningTime(): void {
    const now = this.now();
    const seconds = (now - (this.#reportedAt ?? now)) / 1000;
    if (this.#reportedAt !== undefined && seconds < 1) return;
    this.#reportedAt = now;
    for (const { pool, stage, instance } of this.state.members) {
      if (stage.name !== "gone" && instance?.state === "running")
        this.events.emit("billed", { pool, seconds });
    }
  }

  #reportCloudFailure(operation: string, pool: string, error: Error): void {
    this.events.emit("failure", { operation, reason: error.message, pool, kind: classOf(error) });
  }

  #callIfDue(member: PoolMember, call: Call | undefined): void {
    if (call && !member.calling && this.now() >= (member.nextCallAt ?? 0))
      void this.#call(member, call);
  }

  async #call(member: PoolMember, call: Call): Promise<void> {
    const { stage } = member;
    member.calling = true;
    try {
      await call(this, member);
      if (call === heartbeat) member.failedCalls = 0;
    } catch (error) {
      const reason = (error as Error).message;
      const kind = error instanceof CloudError ? error.kind : undefined;
      const operation =
        `${stage.name === "ready" ? "reaching" : stage.name} ` +
        `${member.instance?.id ?? "an instance"}`;
      // A booting machine is expected not to answer.
      if (kind || stage.name !== "booting")
        this.events.emit("failure", { operation, reason, pool: member.pool, kind });
      if (member.stage !== stage) return;
      member.lastFailure = reason;
      member.failedCalls = (member.failedCalls ?? 0) + 1;
      const delay = backoffMs(CALL_BACKOFF, member.failedCalls, this.deps.random);
      member.nextCallAt =
        this.now() +
        (stage.name === "booting" && !kind ? Math.min(delay, LONGEST_BOOT_RETRY_MS) : delay);
    } finally {
      member.calling = false;
    }
  }

  /** Returns nothing for a moment while prices are on their way. The next tick asks again. */
  #nextPlacement(pool: Pool): Placement | undefined {
    const launchBackoff = this.launchBackoff(pool.name);
    if (!pool.ec2.spot || pool.ec2.spotOrder !== "price")
      return launchBackoff.nextPlacement(pool, this.now());
    const prices = this.spotPrices(pool);
    void prices.refresh();
    if (prices.arriving) return undefined;
    return launchBackoff.nextPlacement(pool, this.now(), (placement) => prices.of(placement));
  }

  async #prepareLaunch(name: string, count: number, reason: string): Promise<void> {
    const pool = this.pool(name);
    const launchBackoff = this.launchBackoff(name);
    const placement = pool && this.#nextPlacement(pool);
    if (!pool || !placement || !launchBackoff.mayPrepare(this.now()) || this.#preparing.has(name))
      return;
    this.#preparing.add(name);
    try {
      for (let left = count; left > 0; left--) {
        const member = await prepareLaunch(this, this.state.fleet, pool, placement);
        // An instance may have been adopted in the meantime.
        const alive = this.state.members.filter(
          (other) => other.pool === name && other.stage.name !== "gone",
        );
        if (alive.length >= pool.maxMachines) return;
        this.state.members.push(member);
        this.announce(member, reason);
      }
    } catch (error) {
      launchBackoff.failedToPrepare(classOf(error), (error as Error).message, this.now());
      this.#reportCloudFailure("preparing a launch", name, error as Error);
    } finally {
      this.#preparing.delete(name);
    }
  }
}
