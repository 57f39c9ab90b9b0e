import type { Placement } from "../cloud.ts";

/** An interruption counts against its placement for this long. */
export const INTERRUPTION_MEMORY_MS = 6 * 60 * 60_000;
/** Each interruption makes a placement look dearer by this share, for the work that is lost. */
const INTERRUPTION_SURCHARGE = 0.25;

/**
 * Puts the cheapest placement first. At $0.10 with two interruptions, one counts as $0.15. Those
 * without a price come last, by their interruptions and then in the given order.
 */
export function orderByPrice(
  placements: readonly Placement[],
  priceOf: (placement: Placement) => number | undefined,
  interruptionsOf: (placement: Placement) => number,
): Placement[] {
  return placements
    .map((placement) => {
      const price = priceOf(placement);
      const weight = (price ?? 1) * (1 + INTERRUPTION_SURCHARGE * interruptionsOf(placement));
      return { placement, unpriced: Number(price === undefined), weight };
    })
    .sort((a, b) => a.unpriced - b.unpriced || a.weight - b.weight)
    .map(({ placement }) => placement);
}
