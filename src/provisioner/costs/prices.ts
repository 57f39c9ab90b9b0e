import type { Instance } from "../cloud.ts";
import type { Pool } from "../pool.ts";
import type { SpotPrices } from "./spot-prices.ts";

/** The keys of the configuration that are about money. */
export interface CostSettings {
  readonly pools: readonly Pool[];
  /** The budget of all pools together. */
  readonly maxDailyCost?: number;
}

export function hasBudget(pool: Pool, settings: CostSettings): boolean {
  return pool.maxDailyCost !== undefined || settings.maxDailyCost !== undefined;
}

/** Whether the pool's cost is estimated. A pool with a budget always has prices. */
export function usesPrices({ ec2 }: Pool): boolean {
  return ec2.spotOrder === "price" || Object.keys(ec2.prices).length > 0;
}

/**
 * In US dollars an hour. A spot instance whose price is unknown counts as on-demand, which is the
 * most that it can cost.
 */
export function hourlyPrice(
  { type, zone, spot }: Instance,
  pool: Pool,
  spotPrices: SpotPrices,
): number | undefined {
  return (spot ? spotPrices.inZone(type, zone) : undefined) ?? pool.ec2.prices[type];
}

export function formatDollars(amount: number): string {
  return `$${amount.toFixed(amount > 0 && amount < 0.1 ? 4 : 2)}`;
}
