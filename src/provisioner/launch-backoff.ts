import { type Backoff, backoffMs } from "../time/index.ts";
import type { ErrorClass, Placement, RefusalScope } from "./cloud.ts";
import { INTERRUPTION_MEMORY_MS, orderByPrice } from "./costs/spot-order.ts";
import type { Pool } from "./pool.ts";

const REFUSAL_MS = 3 * 60_000;
/** EC2 may sell a placement again while it is still taking instances back there. */
const RECLAIMED_MS = 10 * 60_000;
const PAUSE: Backoff = { firstMs: 15_000, longestMs: 5 * 60_000 };
const LOOK_UP_AGAIN_MS = 2000;
const TOLERATED_LOOK_UPS = 5;
/** A single failed boot may be chance, so only the second in a row pauses the pool. */
const TOLERATED_BOOT_FAILURES = 1;

/** Owns one pool's record of failed launches, which decides the next placement and any pause. */
export class LaunchBackoff {
  #failures = 0;
  #failedLookUps = 0;
  #lookUpAt = 0;
  #pause: { readonly until: number; readonly reason: string } | undefined;
  readonly #refusedUntil = new Map<string, number>();
  /** The placement of each reclaimed instance, and when a listing last showed it so. */
  readonly #interruptions = new Map<string, { readonly placement: string; readonly at: number }>();

  /** Why the pool launches nothing for now. */
  pausedFor(now: number): string | undefined {
    return this.#pause && now < this.#pause.until ? this.#pause.reason : undefined;
  }

  /** After repeated failures, the pool launches one machine at a time until one works. */
  get launchesOneAtATime(): boolean {
    return this.#failures > TOLERATED_BOOT_FAILURES;
  }

  /**
   * All of spot comes before on-demand, and a preferred type in any subnet before the next type.
   * With `spotPrice`, spot is ordered by price instead. A placement where EC2 has just reclaimed an
   * instance comes last.
   */
  nextPlacement(
    { ec2 }: Pool,
    now: number,
    spotPrice?: (placement: Placement) => number | undefined,
  ): Placement | undefined {
    const markets = ec2.spot ? [true, ...(ec2.onDemandFallback ? [false] : [])] : [false];
    const subnets = ec2.subnets.length > 0 ? ec2.subnets : [undefined];
    const allowed = markets
      .flatMap((spot) => {
        const listed = ec2.instanceTypes.flatMap((type) =>
          subnets.map((subnet) => ({ type, subnet, spot })),
        );
        if (!spot || !spotPrice) return listed;
        return orderByPrice(listed, spotPrice, (placement) =>
          this.#interruptionsSince(placement, now - INTERRUPTION_MEMORY_MS),
        );
      })
      .filter((placement) => this.allows(placement, now));
    const notReclaimed = allowed.find(
      (placement) => this.#interruptionsSince(placement, now - RECLAIMED_MS) === 0,
    );
    return notReclaimed ?? allowed[0];
  }

  /** Takes note that EC2 is taking back, or has taken back, a spot instance. */
  reclaimed(instance: string, placement: Placement, now: number): void {
    for (const [id, { at }] of this.#interruptions)
      if (now - at > INTERRUPTION_MEMORY_MS) this.#interruptions.delete(id);
    this.#interruptions.set(instance, { placement: scopes(placement).placement, at: now });
  }

  allows(placement: Placement, now: number): boolean {
    return (
      !this.pausedFor(now) &&
      Object.values(scopes(placement)).every((scope) => (this.#refusedUntil.get(scope) ?? 0) <= now)
    );
  }

  /** Takes note of a launch that EC2 turned down. */
  refused(
    pool: Pool,
    placement: Placement | undefined,
    scope: RefusalScope,
    reason: string,
    now: number,
  ): void {
    if (placement && scope !== "pool") {
      this.#refusedUntil.set(scopes(placement)[scope], now + REFUSAL_MS);
      if (this.nextPlacement(pool, now)) return;
    }
    this.pause(reason, now);
    this.#refusedUntil.clear();
  }

  /**
   * A look-up that gets no clear answer is tried again shortly, and only counts once it keeps
   * failing.
   */
  failedToPrepare(kind: ErrorClass, reason: string, now: number): void {
    this.#lookUpAt = now + LOOK_UP_AGAIN_MS;
    if ((kind !== "throttled" && kind !== "unknown") || ++this.#failedLookUps > TOLERATED_LOOK_UPS)
      this.pause(reason, now);
  }

  mayPrepare(now: number): boolean {
    return now >= this.#lookUpAt;
  }

  failedToBoot(reason: string, now: number): void {
    if (this.#failures < TOLERATED_BOOT_FAILURES) this.#failures++;
    else this.pause(reason, now);
  }

  /** Pauses launches. A failure during a pause restarts it, but does not double its length. */
  pause(reason: string, now: number): void {
    if (this.pausedFor(now) === undefined) this.#failures++;
    this.#pause = {
      reason,
      until: now + backoffMs(PAUSE, this.#failures),
    };
  }

  /** Resets the back-off. It is called once a machine has booted and answered a heartbeat. */
  succeeded(): void {
    this.#failures = 0;
    this.#failedLookUps = 0;
  }

  #interruptionsSince(placement: Placement, since: number): number {
    const key = scopes(placement).placement;
    return [...this.#interruptions.values()].filter(
      (interruption) => interruption.placement === key && interruption.at > since,
    ).length;
  }
}

/** A key for each group of placements that this one belongs to. */
function scopes({ type, subnet, spot }: Placement): Record<Exclude<RefusalScope, "pool">, string> {
  return {
    placement: `placement ${type} ${subnet} ${spot}`,
    type: `type ${type} ${spot}`,
    subnet: `subnet ${subnet}`,
    market: `market ${spot}`,
  };
}
