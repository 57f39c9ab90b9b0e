import type { Cloud, Placement, SpotPrice } from "../cloud.ts";
import type { Ec2Settings } from "../pool.ts";

const REFRESH_MS = 5 * 60_000;
const RETRY_MS = 60_000;
/** Prices that could not be refreshed are used for this long. */
const MAX_AGE_MS = 60 * 60_000;
/** A launch waits this long for prices that are on their way, and then goes on without them. */
const LONGEST_WAIT_MS = 2000;

/** Owns the cached spot prices of one pool's types, and the zones of its subnets. */
export class SpotPrices {
  #prices: readonly SpotPrice[] = [];
  #pricedAt = Number.NEGATIVE_INFINITY;
  #zones: ReadonlyMap<string, string> | undefined;
  #askedAt: number | undefined;
  #refreshAt = 0;

  constructor(
    readonly ec2: Ec2Settings,
    readonly cloud: Pick<Cloud, "spotPrices" | "zonesOf">,
    readonly now: () => number,
    readonly onFailure: (error: Error) => void,
  ) {}

  /** Whether an answer is expected so soon that a launch should wait for it. */
  get arriving(): boolean {
    return this.#askedAt !== undefined && this.now() - this.#askedAt < LONGEST_WAIT_MS;
  }

  /** Asks EC2 if the cache is due for it. Never rejects. */
  async refresh(): Promise<void> {
    if (this.#askedAt !== undefined || this.now() < this.#refreshAt) return;
    this.#askedAt = this.now();
    const results = await Promise.allSettled([this.#readPrices(), this.#readZones()]);
    const failures = results.filter((result) => result.status === "rejected");
    this.#askedAt = undefined;
    this.#refreshAt = this.now() + (failures.length > 0 ? RETRY_MS : REFRESH_MS);
    for (const { reason } of failures) this.onFailure(reason);
  }

  /** The type's price in the zone. For an unknown zone it is the highest price in the region. */
  inZone(type: string, zone: string | undefined): number | undefined {
    if (this.now() - this.#pricedAt > MAX_AGE_MS) return undefined;
    const prices = this.#prices
      .filter((known) => known.type === type && (zone === undefined || known.zone === zone))
      .map(({ price }) => price);
    return prices.length > 0 ? Math.max(...prices) : undefined;
  }

  of({ type, subnet }: Placement): number | undefined {
    return this.inZone(type, subnet && this.#zones?.get(subnet));
  }

  async #readPrices(): Promise<void> {
    this.#prices = await this.cloud.spotPrices(this.ec2.instanceTypes);
    this.#pricedAt = this.now();
  }

  /** A subnet never moves, so one answer is enough. */
  async #readZones(): Promise<void> {
    const { spotOrder, subnets } = this.ec2;
    if (spotOrder === "price" && subnets.length > 0)
      this.#zones ??= await this.cloud.zonesOf(subnets);
  }
}
