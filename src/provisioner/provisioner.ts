import { CloudError, classOf } from "./cloud.ts";
import type { PoolCostToday } from "./costs/costs.ts";
import { readingsOf } from "./costs/readings.ts";
import { Fleet, type ProvisionerDeps } from "./fleet.ts";
import { BootTimes } from "./forecast/boot-times.ts";
import { applyListing } from "./lifecycle/apply-listing.ts";
import { UNCLEAR_ANSWER_LIMIT_MS } from "./lifecycle/context.ts";
import { finishDraining, type TimedObservation } from "./lifecycle/remove.ts";
import { type PoolPlan, plan, type ScalingAction } from "./plan.ts";
import type { Pool } from "./pool.ts";
import type { PoolMember } from "./pool-member.ts";
import { RetryingTask } from "./retrying-task.ts";
import { supplyOf } from "./supply.ts";
import type { Observation, Workload } from "./workload.ts";

/** How often EC2 is asked while a machine is on its way up. */
const BOOT_LISTING_INTERVAL_MS = 1000;
const IMAGE_CHECK_MS = 3_600_000;
/** An observation that is this much overdue no longer shows that a machine is idle. */
const OVERDUE_MS = 30_000;

export interface FleetName {
  readonly configured: string | undefined;
  /** Used if neither the configuration nor the journal has one. */
  readonly fallback: string;
}

/**
 * Owns a fleet, and keeps its pools at the size that a workload asks for. All work starts in
 * `tick`, which never waits for it.
 */
export class Provisioner {
  readonly #fleet: Fleet;
  readonly #workload: Workload;
  readonly #listings = new Map<string, RetryingTask>();
  readonly #observing: RetryingTask;
  readonly #publishing: RetryingTask;
  readonly #saving: RetryingTask;
  readonly #bootTimes = new BootTimes();
  /** By the pool as it is configured, so that a reload checks again. */
  readonly #images = new WeakMap<Pool, { checkedAt: number; warning?: string }>();
  #pools: readonly Pool[] = [];
  #observed: TimedObservation | undefined;
  #published: string | undefined;
  #reconcileAt = 0;

  private constructor(fleet: Fleet, workload: Workload) {
    this.#fleet = fleet;
    this.#workload = workload;
    this.#observing = this.#retryingTask("reading the demand");
    this.#publishing = this.#retryingTask("publishing the machines");
    this.#saving = this.#retryingTask("writing the journal");
  }

  static async open(
    deps: ProvisionerDeps,
    workload: Workload,
    pools: readonly Pool[],
    name: FleetName,
  ): Promise<Provisioner> {
    const stored = await deps.journal.read();
    const fleet = new Fleet(deps, {
      fleet: name.configured ?? stored?.fleet ?? name.fallback,
      members: [],
    });
    const provisioner = new Provisioner(fleet, workload);
    provisioner.configure(pools);
    for (const member of stored?.members ?? []) fleet.takeOver(member);
    return provisioner;
  }

  get pools(): readonly Pool[] {
    return this.#pools;
  }

  get members(): readonly PoolMember[] {
    return this.#fleet.state.members.filter(({ stage }) => stage.name !== "gone");
  }

  /** The time of the oldest among the latest demand and the latest listing of each region. */
  get informedAt(): number {
    const tasks = [this.#observing, ...this.#regions().map((region) => this.#listing(region))];
    return Math.min(...tasks.map(({ succeededAt = 0 }) => succeededAt));
  }

  configure(pools: readonly Pool[]): void {
    this.#pools = pools;
    this.#fleet.configure(pools);
  }

  /** Makes the next tick list the instances. */
  reconcile(): void {
    this.#reconcileAt = this.#fleet.now();
  }

  halt(): void {
    this.#fleet.halted = true;
  }

  tick(): void {
    const fleet = this.#fleet;
    if (fleet.halted) {
      this.keepAlive();
      return;
    }
    void this.#observing.run(this.#workload.pollMs, (at) => this.#observe(at));
    for (const region of this.#regions()) void this.#list(region);
    for (const pool of this.#pools) this.#checkImage(pool);
    this.#keepCosts();
    this.#bootTimes.observe(fleet.state.members, fleet.now());

    for (const { name, steps } of this.plan()) {
      const pool = fleet.pool(name);
      // Until a region has been listed, it may hold instances that we do not know of.
      const listed = this.#listings.get(pool?.ec2.region ?? "")?.succeededAt !== undefined;
      // Launch only once publishing has worked, or the workload might never hear of the machines.
      const mayLaunch = listed && this.#publishing.succeededAt !== undefined;
      const maySpend = !(pool && fleet.deps.costs?.isCatchingUp(pool));
      const allowed: Partial<Record<ScalingAction["action"], boolean>> = {
        launch: mayLaunch && maySpend,
        start: maySpend,
      };
      for (const step of steps) if (allowed[step.action] ?? true) fleet.applyStep(name, step);
    }
    for (const member of this.members)
      finishDraining(fleet, member, this.#freshObservation(), this.#workload.settleMs);
    void this.#publishing.run(0, () => this.#publish());
    fleet.advance();
    fleet.reportRunningTime();
    if (this.#pools.length + fleet.state.members.length > 0)
      void this.#saving.run(0, () => fleet.deps.journal.write(fleet.state, false));
  }

  /** Sends only heartbeats, for a process that may not launch or remove instances. */
  keepAlive(): void {
    this.#fleet.sendHeartbeats();
  }

  /** Reads EC2 and the workload once, and changes nothing. Throws if either cannot be read. */
  async refreshOnce(): Promise<void> {
    await Promise.all([this.#observing.run(0, (at) => this.#observe(at)), this.refreshCostsOnce()]);
    const failure = [this.#observing, ...this.#listings.values()].find(
      (task) => task.failure,
    )?.failure;
    if (failure) throw failure.error;
  }

  /** Lists the instances once, and charges them in memory only. Never rejects. */
  async refreshCostsOnce(): Promise<void> {
    const { costs } = this.#fleet.deps;
    await Promise.all([costs?.load(), ...this.#regions().map((region) => this.#list(region))]);
    costs?.charge(readingsOf(this.#fleet, undefined));
  }

  costToday(pool: Pool): PoolCostToday | undefined {
    return this.#fleet.deps.costs?.today(pool);
  }

  plan(observation = this.observation): PoolPlan[] {
    const fleet = this.#fleet;
    return plan({
      // Once a budget is reached, no machine is kept merely to be ready.
      pools: this.#pools.map((pool) =>
        fleet.budgetProblem(pool.name) ? { ...pool, minMachines: 0, windows: [] } : pool,
      ),
      members: this.members,
      observation,
      launchBackoff: (pool) => fleet.launchBackoff(pool),
      launchProblem: (pool) => this.launchProblem(pool),
      bootMs: (pool) => this.#bootTimes.of(pool),
      now: fleet.now(),
    });
  }

  get observation(): Observation | undefined {
    return this.#freshObservation()?.observation;
  }

  /** Why the pool cannot get another machine. */
  launchProblem(pool: Pool): string | undefined {
    const { name, ec2, bootTimeout } = pool;
    const problem = this.#fleet.deps.loginProblem?.(pool) ?? this.#fleet.budgetProblem(name);
    if (problem) return problem;
    const now = this.#fleet.now();
    const { failure, succeededAt } = this.#listing(ec2.region);
    const lasting =
      failure &&
      (["auth", "config"].includes(classOf(failure.error)) ||
        now - failure.since > Math.min(UNCLEAR_ANSWER_LIMIT_MS, bootTimeout));
    return lasting && succeededAt === undefined
      ? failure.error.message
      : this.#fleet.launchBackoff(name).pausedFor(now);
  }

  /** What will keep the pool from launching, unless someone acts. */
  warning(pool: Pool): string | undefined {
    return this.#images.get(pool)?.warning;
  }

  /** A look-up that fails is left for a launch to report. */
  #checkImage(pool: Pool): void {
    const now = this.#fleet.now();
    const known = this.#images.get(pool);
    if (known && now - known.checkedAt < IMAGE_CHECK_MS) return;
    if (this.#listing(pool.ec2.region).succeededAt === undefined) return;
    this.#images.set(pool, { ...known, checkedAt: now });
    this.#fleet
      .cloud(pool.ec2.region)
      .imageWarning(pool)
      .then((warning) => this.#images.set(pool, { checkedAt: now, warning }))
      .catch(() => {});
  }

  #keepCosts(): void {
    const { costs } = this.#fleet.deps;
    if (!costs) return;
    void costs.load();
    this.#fleet.refreshSpotPrices();
    costs.charge(readingsOf(this.#fleet, this.observation));
    void costs.save();
  }

  #freshObservation(): TimedObservation | undefined {
    const observed = this.#observing.failure ? undefined : this.#observed;
    return observed && this.#fleet.now() - observed.at <= this.#workload.pollMs + OVERDUE_MS
      ? observed
      : undefined;
  }

  async #observe(at: number): Promise<void> {
    const observation = await this.#workload.observe();
    // After a gap in the observations, no machine is known to have been idle.
    const hadGap = !this.#freshObservation();
    this.#observed = { observation, at };
    for (const member of this.members) {
      const { busy, builds } = observation.usage(member);
      if (hadGap || busy || builds !== (member.builds ?? 0)) member.idleSince = this.#fleet.now();
      member.builds = builds;
    }
  }

  #list(region: string): Promise<void> {
    const fleet = this.#fleet;
    const task = this.#listing(region);
    const coming = this.members.some(
      (member) => member.region === region && ["launching", "booting"].includes(member.stage.name),
    );
    const due = (task.succeededAt ?? 0) < this.#reconcileAt;
    return task.run(
      due ? 0 : coming ? BOOT_LISTING_INTERVAL_MS : Number.POSITIVE_INFINITY,
      async (at) => {
        const listing = await fleet.cloud(region).list(fleet.state.fleet);
        for (const adopted of applyListing(fleet, fleet.state.members, region, listing, at)) {
          fleet.takeOver(adopted);
          fleet.announce(adopted, "adopted");
        }
      },
    );
  }

  async #publish(): Promise<void> {
    const fleet = this.#fleet;
    const supply = supplyOf(this.#pools, fleet, (pool) => this.launchProblem(pool));
    const draining = this.members
      .filter(({ stage }) => stage.name === "draining")
      .map((member) => ({ member, stage: member.stage }));
    const text = JSON.stringify(supply);
    if (text !== this.#published) {
      // A publication that fails may still have gone through.
      this.#published = undefined;
      await this.#workload.publish(supply);
      this.#published = text;
    }
    for (const { member, stage } of draining)
      if (member.stage === stage) member.withdrawnAt ??= fleet.now();
  }

  #regions(): string[] {
    return [
      ...new Set([
        ...this.#pools.map(({ ec2 }) => ec2.region),
        ...this.members.map(({ region }) => region),
      ]),
    ];
  }

  #listing(region: string): RetryingTask {
    const task =
      this.#listings.get(region) ?? this.#retryingTask(`listing the instances in ${region}`);
    this.#listings.set(region, task);
    return task;
  }

  #retryingTask(operation: string): RetryingTask {
    const { clock, random, events } = this.#fleet.deps;
    return new RetryingTask(clock, random, (error) => {
      events.emit("failure", {
        operation,
        reason: error.message,
        kind: error instanceof CloudError ? error.kind : undefined,
      });
    });
  }
}
