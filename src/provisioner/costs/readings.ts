import type { Fleet } from "../fleet.ts";
import type { Observation } from "../workload.ts";
import type { Reading } from "./metering.ts";
import { hasBudget, hourlyPrice, usesPrices } from "./prices.ts";

/**
 * Reads the price and the load of each instance whose cost is estimated. An instance keeps its
 * meter and its last price when its pool or its type is taken out of the configuration.
 */
export function readingsOf(fleet: Fleet, observation: Observation | undefined): Reading[] {
  const { costs } = fleet.deps;
  if (!costs?.ledger) return [];
  const { meters } = costs.ledger;
  return fleet.state.members.flatMap((member): Reading | [] => {
    const { instance } = member;
    if (!instance) return [];
    const pool = fleet.pool(member.pool);
    const meter = meters.get(instance.id);
    if (!pool || !usesPrices(pool))
      return meter ? { ...meter, member, instance, price: meter.price, load: 0 } : [];

    let price = hourlyPrice(instance, pool, fleet.spotPrices(pool)) ?? meter?.price;
    // An adopted instance can be of any type, and must not be free under a budget.
    if (hasBudget(pool, costs.settings)) price ??= Math.max(...Object.values(pool.ec2.prices));
    const load = Math.min(1, (observation?.usage(member).running ?? 0) / pool.maxJobs);
    return { member, instance, price, load, deadManTimeout: pool.deadManTimeout };
  });
}
