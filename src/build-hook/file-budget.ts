/** Nix holds three pipes, a log file and a lock for each accepted build with one output. */
const FILES_PER_BUILD = 5;
/**
 * For the next hook's start, and as far as an eighth of what is left allows, for Nix's local builds
 * and downloads.
 */
const SET_ASIDE = { least: 8, share: 1 / 8, most: 64 };
const RECOUNT_MS = 20;
/** Just under the shortest `build-poll-interval`. */
const SETTLE_MS = 900;

/** How many more builds there are descriptors for, and how many in all. */
export interface FileCapacity {
  readonly free: number;
  readonly total: number;
}

/**
 * How many builds a Nix process can have in hooks before it runs out of descriptors. They have to
 * be counted: Nix keeps those of finished builds until it has made a whole round of offers, and 2.8
 * and 2.26 keep one to the very end for each build that was asked for by name.
 */
export class FileBudget {
  #held = 0;
  #open = 0;
  #limit = 0;
  #countedAt = Number.NEGATIVE_INFINITY;
  #returnedAt = Number.NEGATIVE_INFINITY;

  constructor(
    readonly readLimit: () => number,
    readonly countOpen: () => number | undefined,
  ) {}

  capacity(now: number): FileCapacity {
    if (Math.abs(now - this.#countedAt) > RECOUNT_MS) {
      this.#limit = this.readLimit();
      this.#open = this.countOpen() ?? 0;
      this.#countedAt = now;
    }
    const inHooks = this.#held * FILES_PER_BUILD;
    const spare = this.#limit - Math.max(this.#open, inHooks);
    const setAside = Math.min(
      SET_ASIDE.most,
      Math.max(SET_ASIDE.least, (spare + inHooks) * SET_ASIDE.share),
    );
    // Once waiting can free nothing more, one build goes ahead. If even that is too many, Nix says
    // so.
    const settled = this.#held === 0 && now - this.#returnedAt > SETTLE_MS;
    const free = Math.max(settled ? 1 : 0, Math.floor((spare - setAside) / FILES_PER_BUILD));
    return { free, total: free + this.#held };
  }

  take(): void {
    this.#held++;
    this.#open += FILES_PER_BUILD;
  }

  giveBack(now: number): void {
    this.#held--;
    this.#returnedAt = now;
  }
}
