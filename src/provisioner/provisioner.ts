import { Chore } from "./chore.ts";
import { CloudError, classOf } from "./cloud.ts";
import { Fleet, type World } from "./fleet.ts";
import { PATIENCE_MS } from "./life/context.ts";
import { takeInventory } from "./life/inventory.ts";
import { finishDraining, type Sighting } from "./life/remove.ts";
import type { Member } from "./member.ts";
import { type PoolPlan, plan } from "./plan.ts";
import type { Pool } from "./pool.ts";
import { supplyOf } from "./supply.ts";
import type { Observation, Workload } from "./workload.ts";

/** How often EC2 is asked while a machine is on its way up. */
const EAGER_LISTING_MS = 1000;
/** An observation that is this much overdue no longer shows that a machine is idle. */
const OVERDUE_MS = 30_000;

export interface FleetName {
  readonly configured: string | undefined;
  /** Used if neither the configuration nor the journal has one. */
  readonly fallback: string;
}

/** Keeps a set of pools at the size that a workload asks for. Nothing happens except through `tick`, which never waits. */
export class Provisioner {
  readonly #fleet: Fleet;
  readonly #workload: Workload;
  readonly #listings = new Map<string, Chore>();
  readonly #observing: Chore;
  readonly #publishing: Chore;
  readonly #saving: Chore;
  #pools: readonly Pool[] = [];
  #sighting: Sighting | undefined;
  #published: string | undefined;
  #reconcileAt = 0;

  private constructor(fleet: Fleet, workload: Workload) {
    this.#fleet = fleet;
    this.#workload = workload;
    this.#observing = this.#chore("reading the demand");
    this.#publishing = this.#chore("publishing the machines");
    this.#saving = this.#chore("writing the journal");
  }

  static async open(
    world: World,
    workload: Workload,
    pools: readonly Pool[],
    name: FleetName,
  ): Promise<Provisioner> {
    const stored = await world.journal.read();
    const fleet = new Fleet(world, {
      fleet: name.configured ?? stored?.fleet ?? name.fallback,
      members: [],
    });
    const provisioner = new Provisioner(fleet, workload);
    provisioner.configure(pools);
    for (const member of stored?.members ?? []) fleet.inherit(member);
    return provisioner;
  }

  get pools(): readonly Pool[] {
    return this.#pools;
  }

  get members(): readonly Member[] {
    return this.#fleet.memory.members.filter(({ stage }) => stage.name !== "gone");
  }

  /** When all that it needs to know was last found out. */
  get informedAt(): number {
    const chores = [this.#observing, ...this.#regions().map((region) => this.#listing(region))];
    return Math.min(...chores.map(({ succeededAt = 0 }) => succeededAt));
  }

  configure(pools: readonly Pool[]): void {
    this.#pools = pools;
    this.#fleet.configure(pools);
  }

  /** Has the next tick list the instances. */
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

    for (const { name, steps } of this.plan()) {
      // Until a region has been listed, it may hold instances that we do not know of.
      const listed =
        this.#listings.get(fleet.pool(name)?.ec2.region ?? "")?.succeededAt !== undefined;
      // Machines are of no use to a workload that could never be told of them.
      const mayLaunch = listed && this.#publishing.succeededAt !== undefined;
      for (const step of steps)
        if (mayLaunch || step.action !== "launch") fleet.carryOut(name, step);
    }
    for (const member of this.members)
      finishDraining(fleet, member, this.#freshSighting(), this.#workload.settleMs);
    void this.#publishing.run(0, () => this.#publish());
    fleet.advance();
    fleet.bill();
    if (this.#pools.length + fleet.memory.members.length > 0)
      void this.#saving.run(0, () => fleet.world.journal.write(fleet.memory, false));
  }

  /** Keeps the dead-man timers off while this process may not provision. It launches and removes nothing. */
  keepAlive(): void {
    this.#fleet.sendHeartbeats();
  }

  /** Looks at EC2 and at the workload once, and changes nothing. */
  async look(): Promise<void> {
    await Promise.all([
      this.#observing.run(0, (at) => this.#observe(at)),
      ...this.#regions().map((region) => this.#list(region)),
    ]);
    const failure = [this.#observing, ...this.#listings.values()].find(
      (chore) => chore.failure,
    )?.failure;
    if (failure) throw failure.error;
  }

  plan(observation: Observation | undefined = this.#freshSighting()?.observation): PoolPlan[] {
    const fleet = this.#fleet;
    const prospects = fleet.prospects.bind(fleet);
    return plan({
      pools: this.#pools,
      members: this.members,
      observation,
      prospects,
      obstacle: (pool) => this.obstacle(pool),
      now: fleet.now(),
    });
  }

  get observation(): Observation | undefined {
    return this.#freshSighting()?.observation;
  }

  /** Why the pool cannot get another machine. */
  obstacle(pool: Pool): string | undefined {
    const { name, ec2, bootTimeout } = pool;
    const loginProblem = this.#fleet.world.loginProblem?.(pool);
    if (loginProblem) return loginProblem;
    const now = this.#fleet.now();
    const { failure, succeededAt } = this.#listing(ec2.region);
    const lasting =
      failure &&
      (["auth", "config"].includes(classOf(failure.error)) ||
        now - failure.since > Math.min(PATIENCE_MS, bootTimeout));
    return lasting && succeededAt === undefined
      ? failure.error.message
      : this.#fleet.prospects(name).pausedFor(now);
  }

  #freshSighting(): Sighting | undefined {
    const sighting = this.#observing.failure ? undefined : this.#sighting;
    return sighting && this.#fleet.now() - sighting.at <= this.#workload.pollMs + OVERDUE_MS
      ? sighting
      : undefined;
  }

  async #observe(at: number): Promise<void> {
    const observation = await this.#workload.observe();
    // What happened while nobody could look is unknown.
    const blind = !this.#freshSighting();
    this.#sighting = { observation, at };
    for (const member of this.members) {
      const { busy, builds } = observation.usage(member);
      if (blind || busy || builds !== (member.builds ?? 0)) member.idleSince = this.#fleet.now();
      member.builds = builds;
    }
  }

  #list(region: string): Promise<void> {
    const fleet = this.#fleet;
    const chore = this.#listing(region);
    const coming = this.members.some(
      (member) => member.region === region && ["launching", "booting"].includes(member.stage.name),
    );
    const due = (chore.succeededAt ?? 0) < this.#reconcileAt;
    return chore.run(due ? 0 : coming ? EAGER_LISTING_MS : Number.POSITIVE_INFINITY, async (at) => {
      const listing = await fleet.cloud(region).list(fleet.memory.fleet);
      for (const adopted of takeInventory(fleet, fleet.memory.members, region, listing, at)) {
        fleet.inherit(adopted);
        fleet.events.emit("stage", {
          pool: adopted.pool,
          instance: adopted.instance?.id,
          stage: adopted.stage.name,
          reason: "adopted",
        });
      }
    });
  }

  async #publish(): Promise<void> {
    const fleet = this.#fleet;
    const supply = supplyOf(this.#pools, fleet, (pool) => this.obstacle(pool));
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

  #listing(region: string): Chore {
    const chore = this.#listings.get(region) ?? this.#chore(`listing the instances in ${region}`);
    this.#listings.set(region, chore);
    return chore;
  }

  #chore(doing: string): Chore {
    const { now, random, events } = this.#fleet.world;
    return new Chore(now, random, (error) => {
      events.emit("trouble", {
        doing,
        reason: error.message,
        kind: error instanceof CloudError ? error.kind : undefined,
      });
    });
  }
}
