/** EC2 allows a burst of 5 launches and then 2 a second. We use 4, to allow for network jitter. */
const BURST = 4;
const PER_MS = 2 / 1000;

/** Owns the token bucket that keeps launches and starts within EC2's rate limit. */
export class LaunchRateLimiter {
  #permits = BURST;
  #at = 0;

  take(now: number): boolean {
    this.#permits = Math.min(BURST, this.#permits + Math.max(0, now - this.#at) * PER_MS);
    this.#at = now;
    if (this.#permits < 1) return false;
    this.#permits--;
    return true;
  }
}
