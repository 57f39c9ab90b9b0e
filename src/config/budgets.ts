import type { Config } from "./schema.ts";

/** Describes each budget that could not be enforced, because a type that it covers has no price. */
export function missingPrices({ pools, maxDailyCost }: Config): string[] {
  return pools.flatMap(({ name, ec2, maxDailyCost: own }) => {
    const unpriced = ec2.instanceTypes.filter((type) => !Object.hasOwn(ec2.prices, type));
    if ((own ?? maxDailyCost) === undefined || unpriced.length === 0) return [];
    return (
      `pools.${name}.ec2.prices: maxDailyCost needs the on-demand price of ` +
      `${unpriced.join(", ")}, also in a spot pool. ` +
      `Add it in US dollars an hour, as in prices = { "${unpriced[0]}" = 0.17 }`
    );
  });
}
