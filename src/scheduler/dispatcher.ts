import { describeNeeds, misfit, type Needs } from "../machines/index.ts";
import type { FarmRoster, FarmSeat } from "./farm/farm.ts";
import { type Assignment, type Entry, type Group, Queue } from "./queue/queue.ts";
import { kindOf } from "./queue/seat.ts";
import type { PoolOffer } from "./supply.ts";

/** A failed connection this recent is not tried again before builds are given up on. */
const FRESH_VERDICT_MS = 3000;

/** A file that is being rewritten can be empty or wrong for a moment. */
const EDIT_GRACE_MS = 10_000;

/** Has the last word on a slot, since other schedulers may want it too. */
export interface Leases {
  readonly away: boolean;
  /** Resolves to a function that gives the slot back, or to nothing if another scheduler has it. */
  acquire(seat: FarmSeat): Promise<(() => void) | undefined>;
}

export interface Grant {
  readonly seat: FarmSeat;
  /** Frees the slot. Further calls do nothing. */
  release(): void;
  /** The build is done with the machine altogether. */
  leave(): void;
}

interface Ticket extends Entry<FarmSeat> {
  readonly signal: AbortSignal;
  /** Says that it has to wait, the first time. */
  wait(): void;
  granted(grant: Grant): void;
  stranded(): void;
}

export type Waiting = Group<FarmSeat, Ticket>;

/** Every machine that fits the build is down, or has turned it down. */
export class StrandedError extends Error {}

/** Hands out slots as they come free, and gives up on builds that have no machine left to wait for. */
export class Dispatcher {
  readonly queue = new Queue<FarmSeat, Ticket>();
  pools: readonly PoolOffer[] = [];
  leases: Leases = { away: false, acquire: async () => () => {} };
  readonly #strandedSince = new WeakMap<Waiting, number>();

  /** Waits for a slot. `onWait` is called if none is free. */
  acquire(entry: Entry<FarmSeat>, end: "front" | "back", signal: AbortSignal, onWait: () => void): Promise<Grant> {
    signal.throwIfAborted();
    return new Promise((resolve, reject) => {
      let announced = false;
      const leave = (): void => {
        signal.removeEventListener("abort", abort);
        this.queue.remove(ticket);
      };
      const abort = (): void => {
        leave();
        reject(signal.reason);
      };
      const ticket: Ticket = {
        ...entry,
        signal,
        wait() {
          if (!announced) onWait();
          announced = true;
        },
        granted(grant) {
          leave();
          resolve(grant);
        },
        stranded() {
          leave();
          reject(new StrandedError());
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
  poolsFor({ roster, needs, avoid }: Pick<Waiting, "roster" | "needs" | "avoid">): PoolOffer[] {
    const open = roster.withPools ? this.pools : [];
    return open.filter((pool) => !misfit(pool, needs) && !avoid.includes(pool.name));
  }

  /** Says, for each machine and pool, why it is not taking the build. */
  explain(roster: FarmRoster, needs: Needs, refusals?: ReadonlyMap<string, string>): string {
    const machines = roster.seats
      .filter(({ pool }) => pool === undefined)
      .map((seat) => {
        const { health } = seat.builder;
        const down = health.state === "benched" ? `it is down: ${health.reason}` : "it is busy";
        return `\n  ${seat.machine.uri}: ${misfit(seat.machine, needs) ?? refusals?.get(kindOf(seat)) ?? down}`;
      });
    const pools = this.pools.map(
      (pool) => `\n  pool ${pool.name}: ${misfit(pool, needs) ?? refusals?.get(pool.name) ?? pool.problem}`,
    );
    return `no machine can build for ${describeNeeds(needs)}:${[...machines, ...pools].join("") || " the list of builders is empty"}`;
  }

  #enqueue(ticket: Ticket, end: "front" | "back"): void {
    this.queue.add(ticket, end);
    this.#dispatch();
    if (this.queue.has(ticket)) this.#review(this.queue.groupFor(ticket));
    if (this.queue.has(ticket)) ticket.wait();
  }

  #dispatch(): void {
    for (let assignment = this.queue.assign(); assignment; assignment = this.queue.assign())
      void this.#confirm(assignment);
  }

  async #confirm(assignment: Assignment<FarmSeat, Ticket>): Promise<void> {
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

  /** When all of a group's machines are benched, each gets one more try, ahead of its back-off. */
  #review(group: Waiting): void {
    const listed = group.seats.filter(({ pool }) => pool === undefined);
    if (listed.some(({ builder }) => builder.up) || this.poolsFor(group).some(({ problem }) => !problem)) {
      this.#strandedSince.delete(group);
      return;
    }
    const since = this.#strandedSince.get(group) ?? Date.now();
    this.#strandedSince.set(group, since);
    const untried = listed.filter(
      ({ builder: { health } }) => health.state === "benched" && (health.unreachableAt ?? 0) < since - FRESH_VERDICT_MS,
    );
    for (const { builder } of untried) void builder.probe();
    const beingEdited = listed.length === 0 && Date.now() - (group.roster.editedAt ?? 0) < EDIT_GRACE_MS;
    if (untried.length === 0 && !beingEdited) for (const ticket of group.entries()) ticket.stranded();
  }
}
