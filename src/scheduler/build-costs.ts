import type { Scheduler } from "./scheduler.ts";
import type { BuildRecord } from "./task/build-record.ts";

const HOUR_MS = 60 * 60_000;
/** How many machines' prices are kept for the builds that those machines broke off. */
const MAX_REMEMBERED = 1000;

/**
 * Estimates what builds cost. It owns the prices of machines that failed a build, since those may
 * be long gone when the build ends.
 */
export class BuildCosts {
  readonly #remembered = new Map<string, number>();

  constructor(readonly scheduler: Pick<Scheduler, "pools" | "events">) {
    scheduler.events.on("retried", ({ machine }) => this.#remember(machine));
  }

  /**
   * In US dollars, for the slots that all of its attempts held. It is null if none of its machines
   * has a price. A download is free, since the next build can have the slot meanwhile.
   */
  of({ spans }: Pick<BuildRecord, "spans">): number | null {
    let cost: number | null = null;
    for (const { phase, machine, start, end = start } of spans) {
      const price = machine && phase !== "download" ? this.#slotPrice(machine) : undefined;
      if (price !== undefined) cost = (cost ?? 0) + (price * Math.max(0, end - start)) / HOUR_MS;
    }
    return cost;
  }

  #slotPrice(machine: string): number | undefined {
    const pool = this.scheduler.pools.find(({ slotPrices = {} }) =>
      Object.hasOwn(slotPrices, machine),
    );
    return pool?.slotPrices?.[machine] ?? this.#remembered.get(machine);
  }

  #remember(machine: string): void {
    const price = this.#slotPrice(machine);
    if (price !== undefined) this.#remembered.set(machine, price);
    const [oldest] = this.#remembered.keys();
    if (oldest && this.#remembered.size > MAX_REMEMBERED) this.#remembered.delete(oldest);
  }
}
