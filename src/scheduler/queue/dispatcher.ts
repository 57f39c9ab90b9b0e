import { describeNeeds, mismatchReason, type Needs } from "../../machines/index.ts";
import type { Builder } from "../builders/builder.ts";
import type { BuilderEntry, BuilderSet } from "../builders/machine-registry.ts";
import { listReasons } from "../printable.ts";
import type { PoolOffer } from "../supply.ts";
import { kindOf } from "./machine-entry.ts";
import { type Assignment, type Entry, type Group, Queue } from "./queue.ts";

/** A failed connection this recent is not tried again before builds are given up on. */
const FRESH_VERDICT_MS = 3000;

/** A file that is being rewritten can be empty or wrong for a moment. */
const EDIT_GRACE_MS = 10_000;

/** Has the last word on a slot, since other schedulers may want it too. */
export interface Leases {
  readonly away: boolean;
  /** Resolves to a function that gives the slot back, or to nothing if another scheduler has it. */
  acquire(seat: BuilderEntry): Promise<(() => void) | undefined>;
}

export interface SlotGrant {
  readonly seat: BuilderEntry;
  /** Frees the slot. Further calls do nothing. */
  release(): void;
  /** The build is done with the machine altogether. */
  leave(): void;
}

/** A build that asks for a slot. */
export interface Applicant extends Entry<BuilderEntry> {
  /** It has somewhere else to go, so it does not wait for machines that are down. */
  readonly hasFallback: boolean;
}

/** `reconnect` means that all its machines are down, and that one of them was working a moment ago. */
export type WaitReason = "slot" | "reconnect";

interface SlotRequest extends Applicant {
  readonly signal: AbortSignal;
  /** Says that it has to wait, if that or the reason is new. */
  wait(reason?: WaitReason): void;
  granted(grant: SlotGrant): void;
  stranded(): void;
}

export type Waiting = Group<BuilderEntry, SlotRequest>;

/** Every machine that fits the build is down, or has turned it down. */
export class NoMachineLeftError extends Error {}

/** Hands out slots as they come free, and gives up on builds that have no machine left to wait for. */
export class Dispatcher {
  readonly queue = new Queue<BuilderEntry, SlotRequest>();
  pools: readonly PoolOffer[] = [];
  leases: Leases = { away: false, acquire: async () => () => {} };
  readonly #strandedSince = new WeakMap<Waiting, number>();

  constructor(readonly reconnectGraceMs: () => number) {}

  /** Waits for a slot. `onWait` is called if none is free. */
  acquire(
    entry: Applicant,
    end: "front" | "back",
    signal: AbortSignal,
    onWait: (reason: WaitReason) => void,
  ): Promise<SlotGrant> {
    signal.throwIfAborted();
    return new Promise((resolve, reject) => {
      let announced: WaitReason | undefined;
      const leave = (): void => {
        signal.removeEventListener("abort", abort);
        this.queue.remove(ticket);
      };
      const abort = (): void => {
        leave();
        reject(signal.reason);
      };
      const ticket: SlotRequest = {
        ...entry,
        signal,
        wait(reason = announced ?? "slot") {
          if (reason !== announced) onWait(reason);
          announced = reason;
        },
        granted(grant) {
          leave();
          resolve(grant);
        },
        stranded() {
          leave();
          reject(new NoMachineLeftError());
        },
      };
      signal.addEventListener("abort", abort);
      this.#enqueue(ticket, end);
    });
  }

  /** To be called when machines have come, gone, failed or recovered. */
  reconsider(): void {
    this.#dispatch();
    for (const group of this.queue.groups()) this.#review(group);
  }

  /** The pools whose machines would fit. */
  poolsFor({
    machineSet,
    needs,
    avoid,
  }: Pick<Waiting, "machineSet" | "needs" | "avoid">): PoolOffer[] {
    const open = machineSet.withPools ? this.pools : [];
    return open.filter((pool) => !mismatchReason(pool, needs) && !avoid.includes(pool.name));
  }

  /** Says, for each machine and pool, why it is not taking the build. */
  explain(machineSet: BuilderSet, needs: Needs, refusals?: ReadonlyMap<string, string>): string {
    const listed = machineSet.entries.filter(({ pool }) => pool === undefined);
    const reasons = [
      ...listed.map((seat) => {
        const { health } = seat.builder;
        const down = health.state === "benched" ? `it is down: ${health.reason}` : "it is busy";
        return {
          name: seat.machine.uri,
          unfit: mismatchReason(seat.machine, needs),
          other: refusals?.get(kindOf(seat)) ?? down,
        };
      }),
      ...this.pools.map((pool) => ({
        name: `pool ${pool.name}`,
        unfit: mismatchReason(pool, needs),
        other: refusals?.get(pool.name) ?? pool.problem,
      })),
    ];
    // Those that fit come first, since a long list is cut short.
    const lines = reasons
      .toSorted((a, b) => Number(a.unfit !== undefined) - Number(b.unfit !== undefined))
      .map(({ name, unfit, other }) => `${name}: ${unfit ?? other}`);
    return `no machine can build for ${describeNeeds(needs)}:${listReasons(lines) || " the list of builders is empty"}`;
  }

  #enqueue(ticket: SlotRequest, end: "front" | "back"): void {
    this.queue.add(ticket, end);
    this.#dispatch();
    if (this.queue.has(ticket)) this.#review(this.queue.groupFor(ticket));
    if (this.queue.has(ticket)) ticket.wait();
  }

  #dispatch(): void {
    for (let assignment = this.queue.assign(); assignment; assignment = this.queue.assign())
      void this.#confirm(assignment);
  }

  async #confirm(assignment: Assignment<BuilderEntry, SlotRequest>): Promise<void> {
    const { entry: ticket, seat } = assignment;
    seat.slots.engaged++;
    if (this.leases.away) ticket.wait();
    let giveBack = await this.leases.acquire(seat);
    const release = (): void => {
      if (!giveBack) return;
      this.queue.release(assignment);
      giveBack();
      giveBack = undefined;
      this.#dispatch();
    };
    const leave = (): void => {
      seat.slots.engaged--;
      release();
    };
    if (giveBack) return ticket.signal.aborted ? leave() : ticket.granted({ seat, release, leave });

    leave();
    this.queue.undo(assignment);
    if (ticket.signal.aborted) this.#dispatch();
    else this.#enqueue(ticket, "front");
  }

  /**
   * When all of a group's machines are benched, each gets one more try, ahead of its back-off. One that was working a
   * moment ago is tried every few seconds until its time to come back is over.
   */
  #review(group: Waiting): void {
    const listed = group.entries
      .filter(({ pool }) => pool === undefined)
      .map(({ builder }) => builder);
    if (listed.some(({ up }) => up) || this.poolsFor(group).some(({ problem }) => !problem)) {
      this.#strandedSince.delete(group);
      return;
    }
    const now = Date.now();
    const since = this.#strandedSince.get(group) ?? now;
    this.#strandedSince.set(group, since);
    const failedBefore = ({ health }: Builder, time: number): boolean =>
      health.state === "benched" && (health.unreachableAt ?? 0) < time - FRESH_VERDICT_MS;
    const untried = listed.filter((builder) => failedBefore(builder, since));
    const expected = listed.filter(
      ({ lostAt }) => lostAt !== undefined && now - lostAt < this.reconnectGraceMs(),
    );
    for (const builder of [...untried, ...expected.filter((builder) => failedBefore(builder, now))])
      void builder.probe();
    const beingEdited =
      listed.length === 0 && now - (group.machineSet.editedAt ?? 0) < EDIT_GRACE_MS;
    if (untried.length > 0 || beingEdited) return;
    for (const ticket of group.builds()) {
      if (expected.length > 0 && !ticket.hasFallback) ticket.wait("reconnect");
      else ticket.stranded();
    }
  }
}
