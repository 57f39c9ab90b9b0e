/** EC2 allows a burst of 5 launches and then 2 a second. One is left in hand for the network's jitter. */
const BURST = 4;
const PER_MS = 2 / 1000;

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
