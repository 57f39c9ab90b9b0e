import { describeNeeds, misfit, type Needs } from "../machines/index.ts";
import type { FarmRoster, FarmSeat } from "./farm/farm.ts";
import { type Entry, type Group, Queue } from "./queue/queue.ts";
import { kindOf } from "./queue/seat.ts";
import type { PoolOffer } from "./supply.ts";

/** A failed connection this recent is not tried again before builds are given up on. */
const FRESH_VERDICT_MS = 3000;

export interface Grant {
  readonly seat: FarmSeat;
  /** Frees the slot. Further calls do nothing. */
  release(): void;
  /** The build is done with the machine altogether. */
  leave(): void;
}

interface Ticket extends Entry<FarmSeat> {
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
  readonly #strandedSince = new WeakMap<Waiting, number>();

  /** Waits for a slot. `onWait` is called if none is free. */
  acquire(entry: Entry<FarmSeat>, end: "front" | "back", signal: AbortSignal, onWait: () => void): Promise<Grant> {
    signal.throwIfAborted();
    return new Promise((resolve, reject) => {
      let waiting = true;
      const leave = (): void => {
        waiting = false;
        signal.removeEventListener("abort", abort);
        this.queue.remove(ticket);
      };
      const abort = (): void => {
        leave();
        reject(signal.reason);
      };
      const ticket: Ticket = {
        ...entry,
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
      this.queue.add(ticket, end);
      this.#dispatch();
      if (waiting) this.#review(this.queue.groupFor(ticket));
      if (waiting) onWait();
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

  #dispatch(): void {
    for (let assignment = this.queue.assign(); assignment; assignment = this.queue.assign()) {
      let held: typeof assignment | undefined = assignment;
      const release = (): void => {
        if (!held) return;
        this.queue.release(held);
        held = undefined;
        this.#dispatch();
      };
      const { slots } = assignment.seat;
      const leave = (): void => {
        slots.engaged--;
        release();
      };
      slots.engaged++;
      assignment.entry.granted({ seat: assignment.seat, release, leave });
    }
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
    if (untried.length === 0) for (const ticket of group.entries()) ticket.stranded();
  }
}
