import type { LockHolder } from "./lock-holder.ts";

/**
 * Nix tries a lock again every 5 s, so for that long a build that has stopped waiting may have no
 * lock yet.
 */
const LOCK_POLL_MS = 6000;

/** Why a build that the builder has accepted is not getting anywhere. */
export type Hang = "lock" | "nix";

/**
 * Decides, from what the builder reports and what its /proc shows, whether a silent build is
 * running. It does no I/O.
 */
export class HangDetector {
  /** Whether the builder script is known to have started. */
  #started = false;
  #heardAt: number;
  #heardAnything = false;
  #lockWait: { readonly since: number; readonly reported: boolean } | undefined;
  #stuckSince: number | undefined;
  #sawOwnLock = false;

  /**
   * `reportsActivities` is true for the worker protocol, where Nix says something as soon as it
   * gets a request.
   */
  constructor(
    readonly requestedAt: number,
    readonly limitMs: number,
    readonly reportsActivities: boolean,
  ) {
    this.#heardAt = requestedAt;
  }

  get waitsForLock(): boolean {
    return this.#lockWait !== undefined;
  }

  /**
   * The builder's Nix has said something. `started` means that it shows the builder script to be
   * running.
   */
  heard(now: number, started: boolean): void {
    this.#heardAt = now;
    this.#heardAnything = true;
    this.#stuckSince = undefined;
    this.#started ||= started;
    if (started) this.#lockWait = undefined;
  }

  reportedLockWait(now: number, waiting: boolean): void {
    this.#lockWait = waiting ? { since: now, reported: true } : undefined;
  }

  /** Whether a look at the builder's processes could tell anything new. */
  wantsInspection(now: number, intervalMs: number): boolean {
    return !this.#lockWait?.reported && now - this.#heardAt >= intervalMs / 2;
  }

  /**
   * `holder` is missing if the builder could not be inspected. Then `suspectsLock` stands in for
   * it.
   */
  inspected(now: number, holder: LockHolder | undefined, suspectsLock: boolean): void {
    if (!this.reportsActivities && !this.#started && !this.#sawOwnLock) {
      const locked = holder ? holder.owner === "another-process" : suspectsLock;
      this.#lockWait = locked ? { since: this.requestedAt, reported: false } : undefined;
    }
    this.#sawOwnLock ||= holder?.owner === "this-build";
    const stuck =
      (holder?.owner === "this-build" && holder.stopped) ||
      (holder?.owner === "nobody" &&
        (this.#sawOwnLock || (holder.nixIsIdle && !this.reportsActivities))) ||
      (this.reportsActivities && !this.#heardAnything && !this.#sawOwnLock);
    if (!stuck) this.#stuckSince = undefined;
    else this.#stuckSince ??= now + (holder?.owner === "nobody" ? LOCK_POLL_MS : 0);
  }

  /** What has been holding the build up for longer than the limit, if anything. */
  hang(now: number): Hang | undefined {
    if (this.#lockWait) return now - this.#lockWait.since >= this.limitMs ? "lock" : undefined;
    return this.#stuckSince !== undefined && now - this.#stuckSince >= this.limitMs / 2
      ? "nix"
      : undefined;
  }
}
