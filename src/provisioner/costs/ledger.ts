import * as z from "zod";
import type { Documents } from "../../state/index.ts";

const NAME = "costs";
const FORMAT = 1;
const HOUR_MS = 60 * 60_000;
const DAY_MS = 24 * HOUR_MS;
/** Enough for the last quarter, while the document stays small enough to rewrite often. */
const KEPT_DAYS = 100;

/** US dollars, by what the instances were doing. `idle` includes a busy machine's free slots. */
const spendingSchema = z.object({ boot: z.number(), building: z.number(), idle: z.number() });
export type Spending = z.infer<typeof spendingSchema>;

const poolDaySchema = spendingSchema.extend({
  /** A day in UTC, such as "2026-03-01". */
  day: z.iso.date(),
  pool: z.string(),
  /** Instance time, and the part of it for which no price was known. */
  seconds: z.number(),
  unpricedSeconds: z.number(),
});
type PoolDay = z.infer<typeof poolDaySchema>;

const meterSchema = z.object({
  instance: z.string(),
  pool: z.string(),
  /** Nothing is charged while it is `off`. */
  state: z.enum(["pending", "running", "off"]),
  /** The time up to which the instance has been charged. */
  until: z.number(),
  /** In US dollars an hour. */
  price: z.number().optional(),
  /** How long the instance runs on without a scheduler, or 0 if it has no dead-man timer. */
  deadManTimeout: z.number(),
});
export type Meter = z.infer<typeof meterSchema>;

const ledgerSchema = z.object({
  format: z.literal(FORMAT),
  days: z.array(poolDaySchema),
  meters: z.array(meterSchema),
});

/** The shares of an instance's time, which add up to 1. */
export type Shares = Readonly<Spending>;
export const IDLE: Shares = { boot: 0, building: 0, idle: 1 };

export function dayOf(time: number): string {
  return new Date(time).toISOString().slice(0, 10);
}

export type Totals = Omit<PoolDay, "day" | "pool"> & { readonly cost: number };

export function totalsOf(rows: readonly PoolDay[]): Totals {
  const sum = (key: Exclude<keyof Totals, "cost">): number =>
    rows.reduce((total, row) => total + row[key], 0);
  const spending = { boot: sum("boot"), building: sum("building"), idle: sum("idle") };
  const cost = spending.boot + spending.building + spending.idle;
  return { cost, ...spending, seconds: sum("seconds"), unpricedSeconds: sum("unpricedSeconds") };
}

/**
 * Owns what each pool has cost on each day, and how far each instance has been charged. Both are in
 * one document, so whoever reads any version of it can carry on without charging a second twice.
 */
export class CostLedger {
  readonly meters: Map<string, Meter>;
  #days: PoolDay[];

  constructor(days: PoolDay[] = [], meters: readonly Meter[] = []) {
    this.#days = days;
    this.meters = new Map(meters.map((meter) => [meter.instance, meter]));
  }

  /** Throws if the document is damaged, since starting from zero would lift the budgets. */
  static async read(documents: Documents): Promise<CostLedger> {
    const stored = await documents
      .read(NAME)
      .catch((error) => (error instanceof SyntaxError ? null : Promise.reject(error)));
    if (stored === undefined) return new CostLedger();
    const { data } = ledgerSchema.safeParse(stored);
    if (data) return new CostLedger(data.days, data.meters);
    throw new Error(
      "the record of costs is damaged, or from a later version of Drover. To count from zero, " +
        `delete ${NAME}.json in the state directory, or the row '${NAME}' of drover.documents`,
    );
  }

  async write(documents: Documents, now: number): Promise<void> {
    const oldest = dayOf(now - KEPT_DAYS * DAY_MS);
    this.#days = this.#days.filter(({ day }) => day >= oldest);
    const stored = { format: FORMAT, days: this.#days, meters: [...this.meters.values()] };
    await documents.write(NAME, structuredClone(stored));
  }

  get days(): readonly PoolDay[] {
    return this.#days;
  }

  /** Charges the meter's time up to `end`, to the days on which it passed. */
  charge(meter: Meter, end: number, shares: Shares): void {
    while (meter.until < end) {
      const until = Math.min(end, startOfDay(meter.until) + DAY_MS);
      const ms = until - meter.until;
      const cost = ((meter.price ?? 0) * ms) / HOUR_MS;
      const row = this.#row(dayOf(meter.until), meter.pool);
      row.boot += cost * shares.boot;
      row.building += cost * shares.building;
      row.idle += cost * shares.idle;
      row.seconds += ms / 1000;
      if (meter.price === undefined) row.unpricedSeconds += ms / 1000;
      meter.until = until;
    }
  }

  /** What has been charged on the day of `now`, to one pool or to all. */
  chargedToday(now: number, pool?: string): Totals {
    const today = dayOf(now);
    const rows = this.#days.filter((row) => row.day === today);
    return totalsOf(pool === undefined ? rows : rows.filter((row) => row.pool === pool));
  }

  /** What is still to be charged today, if every instance whose meter is on has kept running. */
  unchargedToday(now: number, pool?: string): number {
    let cost = 0;
    for (const { state, until, price = 0, pool: own } of this.meters.values()) {
      if (state === "off" || (pool !== undefined && own !== pool)) continue;
      cost += (price * Math.max(0, now - Math.max(until, startOfDay(now)))) / HOUR_MS;
    }
    return cost;
  }

  #row(day: string, pool: string): PoolDay {
    const known = this.#days.findLast((row) => row.day === day && row.pool === pool);
    if (known) return known;
    const row = { day, pool, boot: 0, building: 0, idle: 0, seconds: 0, unpricedSeconds: 0 };
    this.#days.push(row);
    return row;
  }
}

/** In UTC. */
export function startOfDay(time: number): number {
  return Math.floor(time / DAY_MS) * DAY_MS;
}
