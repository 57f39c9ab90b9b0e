import type { Registry } from "prom-client";
import type { PoolReport } from "../provisioner/index.ts";
import { promClient } from "./prom-client.ts";

const USES = ["boot", "building", "idle"] as const;

/** Makes the series of costs and budgets for one scrape. A pool that uses no prices has none. */
export function costGaugesOf(pools: readonly PoolReport[]): Registry {
  const { Gauge, Registry } = promClient();
  const registry = new Registry();
  const gauge = (name: string, help: string, labelNames: string[]) =>
    new Gauge({ name: `drover_${name}`, help, labelNames, registers: [registry] });
  const spent = gauge("pool_cost_today_dollars", "Estimated cost since 00:00 UTC.", [
    "pool",
    "use",
  ]);
  const budget = gauge("pool_budget_dollars", "The pool's maxDailyCost.", ["pool"]);
  const reached = gauge("pool_budget_reached", "1 while a budget stops launches.", ["pool"]);
  for (const { name: pool, costToday } of pools) {
    if (!costToday) continue;
    for (const use of USES) spent.set({ pool, use }, costToday[use]);
    if (costToday.maxDailyCost !== undefined) budget.set({ pool }, costToday.maxDailyCost);
    reached.set({ pool }, Number(costToday.budgetReached));
  }
  const shared = pools.find(({ costToday }) => costToday)?.costToday?.sharedMaxDailyCost;
  if (shared !== undefined)
    gauge("budget_dollars", "The maxDailyCost of all pools together.", []).set(shared);
  return registry;
}
