import { fileLimitOf, openFilesOf } from "./process-facts.ts";

/** Nix holds three pipes, a log file and a lock for each accepted build with one output. */
const FILES_PER_BUILD = 5;
/** For its local builds and its downloads. */
const FILES_SET_ASIDE = 64;
const RECOUNT_MS = 20;

/**
 * How many builds a Nix process can have in hooks before it runs out of descriptors. They are counted where /proc
 * allows, because Nix keeps those of finished builds until it has made a whole round of offers.
 */
export class FileBudget {
  readonly total: number;
  #held = 0;
  #counted = 0;
  #countedAt = Number.NEGATIVE_INFINITY;

  constructor(readonly pid: number) {
    this.total = Math.max(1, Math.floor((fileLimitOf(pid) - FILES_SET_ASIDE) / FILES_PER_BUILD));
  }

  free(): number {
    if (performance.now() - this.#countedAt > RECOUNT_MS) {
      this.#counted = Math.floor((openFilesOf(this.pid) ?? 0) / FILES_PER_BUILD);
      this.#countedAt = performance.now();
    }
    // Whatever else it has open, it gets to run one build if that still fits.
    if (this.#held === 0 && this.#counted < this.total + FILES_SET_ASIDE / FILES_PER_BUILD / 2)
      return Math.max(1, this.total - this.#counted);
    return this.total - Math.max(this.#held, this.#counted);
  }

  take(): void {
    this.#held++;
    this.#counted++;
  }

  giveBack(): void {
    this.#held--;
  }
}
