import type { EventEmitter } from "node:events";
import { retryDelay } from "./chore.ts";
import { type Cloud, CloudError, classOf } from "./cloud.ts";
import type { Journal, Memory } from "./journal.ts";
import { boot } from "./life/boot.ts";
import {
  CONSISTENCY_MS,
  type Context,
  type Guests,
  type ProvisionerEvents,
} from "./life/context.ts";
import { heartbeat } from "./life/heartbeat.ts";
import { enrol, launch } from "./life/launch.ts";
import { stop, terminate } from "./life/remove.ts";
import { enter, type Member, type Stage } from "./member.ts";
import { Pacer } from "./pacer.ts";
import type { Step } from "./plan.ts";
import type { Pool } from "./pool.ts";
import { Prospects } from "./prospects.ts";

/** A commit that took longer may have been overtaken by another provisioner's. */
const COMMIT_VALID_MS = 3000;
/** sshd penalises a source that knocks more than about once a second. Slower knocking only delays builds. */
const LONGEST_BOOT_RETRY_MS = 3000;

type Call = (context: Context, member: Member) => Promise<void>;

const CALLS: Record<Stage["name"], Call | undefined> = {
  launching: launch,
  booting: boot,
  ready: heartbeat,
  draining: heartbeat,
  stopped: stop,
  terminating: terminate,
  gone: undefined,
};

export interface World {
  readonly guests: Guests;
  readonly events: EventEmitter<ProvisionerEvents>;
  readonly journal: Journal;
  /** Why no instance of the pool could ever be logged in to. */
  loginProblem?(pool: Pool): string | undefined;
  cloud(region: string): Cloud;
  now(): number;
  random(): number;
}

/** The members of all pools, and the calls that move each one through its life. */
export class Fleet implements Context {
  readonly guests: Guests;
  readonly events: EventEmitter<ProvisionerEvents>;
  readonly now: () => number;
  readonly cloud: (region: string) => Cloud;
  /** Once set, nothing more is changed. */
  halted = false;
  readonly #pacer = new Pacer();
  /** Removed pools stay, since their draining machines still need heartbeats. */
  readonly #pools = new Map<string, Pool>();
  readonly #prospects = new Map<string, Prospects>();
  readonly #enrolling = new Set<string>();
  #billedAt: number | undefined;

  constructor(
    readonly world: World,
    readonly memory: Memory,
  ) {
    this.guests = world.guests;
    this.events = world.events;
    this.now = world.now;
    this.cloud = world.cloud;
  }

  /** A changed pool gets a clean record. */
  configure(pools: readonly Pool[]): void {
    for (const pool of pools) {
      if (JSON.stringify(pool) !== JSON.stringify(this.#pools.get(pool.name)))
        this.#prospects.delete(pool.name);
      this.#pools.set(pool.name, pool);
    }
  }

  pool(name: string): Pool | undefined {
    return this.#pools.get(name);
  }

  prospects(pool: string): Prospects {
    const prospects = this.#prospects.get(pool) ?? new Prospects();
    this.#prospects.set(pool, prospects);
    return prospects;
  }

  /** Takes in a member of an earlier provisioner, which took its count of builds with it. */
  inherit(member: Member): void {
    this.memory.members.push(member);
    member.idleSince = this.now();
    if (member.stage.name === "booting") member.since = this.now();
    const reusable = member.stage.name === "ready" || member.stage.name === "booting";
    if (reusable && member.served && this.pool(member.pool)?.maxBuilds !== undefined) {
      enter(
        member,
        { name: "draining", reason: "it may have had its builds", surplus: false },
        this.now(),
      );
    }
  }

  move(member: Member, stage: Stage, reason?: string): void {
    if (member.stage.name === "gone") return;
    enter(member, stage, this.now());
    this.events.emit("stage", {
      pool: member.pool,
      instance: member.instance?.id,
      stage: stage.name,
      reason,
    });
  }

  async commit(): Promise<void> {
    const startedAt = this.now();
    if (!this.halted) await this.world.journal.write(this.memory, true);
    if (this.halted) throw new Error("this scheduler has stopped provisioning");
    if (this.now() - startedAt > COMMIT_VALID_MS)
      throw new Error("writing the journal took too long");
  }

  takeTurn(): boolean {
    return this.#pacer.take(this.now());
  }

  carryOut(pool: string, step: Step): void {
    const { action, reason } = step;
    if (action === "launch") void this.#enrol(pool, step.count, reason);
    else if (action === "start") this.move(step.member, { name: "booting" }, reason);
    else if (action === "recall") this.move(step.member, { name: "ready" }, reason);
    else {
      const { stage, since } = step.member;
      const overdue =
        stage.name === "booting" &&
        this.now() - since > (this.pool(pool)?.bootTimeout ?? Number.POSITIVE_INFINITY);
      if (overdue || (stage.name === "ready" && !step.member.proven && step.member.setbacks))
        this.prospects(pool).failedToBoot(`${step.member.instance?.id}: ${reason}`, this.now());
      if (stage.name === "stopped") this.move(step.member, { name: "terminating" }, reason);
      else
        this.move(step.member, { name: "draining", reason, surplus: action === "release" }, reason);
    }
  }

  /** Starts the call that each member's stage asks for, where one is due, and forgets those long gone. */
  advance(): void {
    const { members } = this.memory;
    const forgotten = ({ stage, since, instance }: Member): boolean =>
      stage.name === "gone" && (!instance || this.now() - since > 2 * CONSISTENCY_MS);
    members.splice(0, members.length, ...members.filter((member) => !forgotten(member)));
    for (const member of members) this.#callIfDue(member, CALLS[member.stage.name]);
  }

  /** Starts the heartbeats that are due, and changes nothing in EC2. */
  sendHeartbeats(): void {
    for (const member of this.memory.members)
      if (CALLS[member.stage.name] === heartbeat) this.#callIfDue(member, heartbeat);
  }

  /** Reports the time that instances have run since the last call. */
  bill(): void {
    const now = this.now();
    const seconds = (now - (this.#billedAt ?? now)) / 1000;
    if (this.#billedAt !== undefined && seconds < 1) return;
    this.#billedAt = now;
    for (const { pool, stage, instance } of this.memory.members) {
      if (stage.name !== "gone" && instance?.state === "running")
        this.events.emit("billed", { pool, seconds });
    }
  }

  #callIfDue(member: Member, call: Call | undefined): void {
    if (call && !member.calling && this.now() >= (member.nextCallAt ?? 0))
      void this.#call(member, call);
  }

  async #call(member: Member, call: Call): Promise<void> {
    const { stage } = member;
    member.calling = true;
    try {
      await call(this, member);
      if (call === heartbeat) member.setbacks = 0;
    } catch (error) {
      const reason = (error as Error).message;
      const kind = error instanceof CloudError ? error.kind : undefined;
      const doing = `${stage.name === "ready" ? "reaching" : stage.name} ${member.instance?.id ?? "an instance"}`;
      // A booting machine is expected not to answer.
      if (kind || stage.name !== "booting")
        this.events.emit("trouble", { doing, reason, pool: member.pool, kind });
      if (member.stage !== stage) return;
      member.complaint = reason;
      member.setbacks = (member.setbacks ?? 0) + 1;
      const delay = retryDelay(member.setbacks, this.world.random);
      member.nextCallAt =
        this.now() +
        (stage.name === "booting" && !kind ? Math.min(delay, LONGEST_BOOT_RETRY_MS) : delay);
    } finally {
      member.calling = false;
    }
  }

  async #enrol(name: string, count: number, reason: string): Promise<void> {
    const [pool, prospects] = [this.pool(name), this.prospects(name)];
    const placement = pool && prospects.nextPlacement(pool, this.now());
    if (!pool || !placement || !prospects.mayPrepare(this.now()) || this.#enrolling.has(name))
      return;
    this.#enrolling.add(name);
    try {
      for (let left = count; left > 0; left--) {
        const member = await enrol(this, this.memory.fleet, pool, placement);
        // An instance may have been adopted in the meantime.
        const alive = this.memory.members.filter(
          (other) => other.pool === name && other.stage.name !== "gone",
        );
        if (alive.length >= pool.maxMachines) return;
        this.memory.members.push(member);
        this.events.emit("stage", { pool: name, instance: undefined, stage: "launching", reason });
      }
    } catch (error) {
      prospects.failedToPrepare(classOf(error), (error as Error).message, this.now());
      this.events.emit("trouble", {
        doing: "preparing a launch",
        reason: (error as Error).message,
        pool: name,
        kind: classOf(error),
      });
    } finally {
      this.#enrolling.delete(name);
    }
  }
}
