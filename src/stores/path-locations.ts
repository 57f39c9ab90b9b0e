import { LRUCache } from "lru-cache";
import type { StorePath } from "../nix/index.ts";

/** Counts pairs of a path and a machine. At this size the index takes about 20 MB. */
const MAX_FACTS = 200_000;

/**
 * Remembers which machine is believed to hold which path, and forgets first the paths that were
 * used least recently. It is a hint for placement: a builder may collect a path at any time.
 */
export class PathLocations {
  readonly #holders: LRUCache<StorePath, Map<string, boolean>>;

  constructor(maxFacts = MAX_FACTS) {
    this.#holders = new LRUCache({ maxSize: maxFacts, sizeCalculation: ({ size }) => size });
  }

  holdersOf(path: StorePath): ReadonlyMap<string, boolean> | undefined {
    return this.#holders.get(path);
  }

  note(path: StorePath, machine: string, held: boolean): void {
    const holders = this.#holders.get(path) ?? new Map<string, boolean>();
    if (holders.get(machine) === held) return;
    // The cache measures a value only when it is new to it.
    this.#holders.delete(path);
    this.#holders.set(path, holders.set(machine, held));
  }
}
