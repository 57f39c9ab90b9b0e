import type { ClientCost } from "../../state/index.ts";
import { type CostLedger, dayOf, type Totals, totalsOf } from "./ledger.ts";
import { isBehind } from "./metering.ts";
import { type CostSettings, usesPrices } from "./prices.ts";

interface Budget {
  readonly today: number;
  readonly maxDailyCost: number | undefined;
}

/** What `drover costs --json` gives. Amounts are estimates in US dollars, and days are in UTC. */
export interface CostReport {
  readonly firstDay: string;
  readonly total: Totals & Budget;
  readonly pools: readonly (Totals & Budget & { readonly name: string })[];
  readonly days: readonly (Totals & { readonly day: string })[];
  readonly clients: readonly ClientCost[];
  /** Pools whose cost is not estimated, since they use no prices. */
  readonly poolsWithoutPrices: readonly string[];
  /** Instances that may have run on since `until`. That time is not in the amounts. */
  readonly unconfirmed: readonly { readonly instance: string; readonly until: number }[];
}

/** Reports the days from that of `since` to that of `now`. */
export function reportCosts(
  ledger: CostLedger,
  settings: CostSettings,
  clients: readonly ClientCost[],
  { since, now }: Record<"since" | "now", number>,
): CostReport {
  const firstDay = dayOf(since);
  const rows = ledger.days.filter(({ day }) => day >= firstDay);
  const names = new Set([
    ...settings.pools.filter(usesPrices).map(({ name }) => name),
    ...rows.map(({ pool }) => pool),
  ]);
  return {
    firstDay,
    total: {
      ...totalsOf(rows),
      today: ledger.chargedToday(now).cost,
      maxDailyCost: settings.maxDailyCost,
    },
    pools: [...names].map((name) => ({
      name,
      ...totalsOf(rows.filter(({ pool }) => pool === name)),
      today: ledger.chargedToday(now, name).cost,
      maxDailyCost: settings.pools.find((pool) => pool.name === name)?.maxDailyCost,
    })),
    days: [...new Set(rows.map(({ day }) => day))]
      .sort()
      .map((day) => ({ day, ...totalsOf(rows.filter((row) => row.day === day)) })),
    clients,
    poolsWithoutPrices: settings.pools.filter((pool) => !usesPrices(pool)).map(({ name }) => name),
    unconfirmed: [...ledger.meters.values()]
      .filter((meter) => isBehind(meter, now))
      .map(({ instance, until }) => ({ instance, until })),
  };
}
