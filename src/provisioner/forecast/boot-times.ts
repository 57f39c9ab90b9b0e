import type { Pool } from "../pool.ts";
import type { PoolMember } from "../pool-member.ts";

/** Assumed until one of the pool's machines has been seen to boot. */
const USUAL_BOOT_MS = 60_000;
/** The weight of the latest boot in an estimate. */
const SMOOTHING = 0.3;

/** Owns the estimates of how long each pool takes from a launch or a start to a ready machine. */
export class BootTimes {
  readonly #estimates = new Map<string, number>();
  /** Only boots that were seen from their start count, so those of adopted machines do not. */
  readonly #startedAt = new WeakMap<PoolMember, number>();

  of({ name, bootTimeout }: Pool): number {
    return this.#estimates.get(name) ?? Math.min(USUAL_BOOT_MS, bootTimeout);
  }

  /** To be called often, with all members. */
  observe(members: readonly PoolMember[], now: number): void {
    for (const member of members) {
      const { stage, pool } = member;
      const startedAt = this.#startedAt.get(member);
      if (stage.name === "launching" || stage.name === "stopped") this.#startedAt.set(member, now);
      else if (stage.name !== "booting") this.#startedAt.delete(member);
      if (stage.name !== "ready" || startedAt === undefined) continue;
      const bootMs = member.since - startedAt;
      const earlier = this.#estimates.get(pool) ?? bootMs;
      this.#estimates.set(pool, earlier + SMOOTHING * (bootMs - earlier));
    }
  }
}
