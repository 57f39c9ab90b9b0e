import { LRUCache } from "lru-cache";
import type { PathInfo, StorePath } from "../nix/index.ts";
import { nameOf } from "../nix/index.ts";
import { MAX_DELTA_BYTES } from "./encoding/scripts.ts";
import { familyOf, haveSimilarSizes } from "./similar-paths.ts";

/** Counts pairs of a path and a machine. At this size the index takes about 20 MB. */
const MAX_FACTS = 200_000;
const MAX_FAMILIES = 2000;
/** Placement takes no notice of smaller paths. */
const MIN_BASE_BYTES = 1024 ** 2;

type Sized = Pick<PathInfo, "path" | "narSize">;

/**
 * Remembers which machine is believed to hold which path, and forgets first the paths that were
 * used least recently. It is a hint for placement: a builder may collect a path at any time.
 */
export class PathLocations {
  readonly #holders: LRUCache<StorePath, Map<string, boolean>>;

  /** By family, the size of the latest path that each machine was sent over a slow link. */
  readonly #bases = new LRUCache<string, Map<string, number>>({
    maxSize: MAX_FAMILIES,
    sizeCalculation: () => 1,
  });

  constructor(maxFacts = MAX_FACTS) {
    this.#holders = new LRUCache({ maxSize: maxFacts, sizeCalculation: ({ size }) => size });
  }

  holdersOf(path: StorePath): ReadonlyMap<string, boolean> | undefined {
    return this.#holders.get(path);
  }

  /** Returns a test for whether a machine could be sent that path as a delta. */
  hasBaseFor({ path, narSize }: Sized): ((machine: string) => boolean) | undefined {
    const sizes = this.#bases.size > 0 ? this.#bases.get(familyOf(nameOf(path))) : undefined;
    return sizes && ((machine) => haveSimilarSizes(sizes.get(machine) ?? 0, narSize));
  }

  noteBase({ path, narSize }: Sized, machine: string): void {
    if (narSize < MIN_BASE_BYTES || narSize > MAX_DELTA_BYTES) return;
    const family = familyOf(nameOf(path));
    const sizes = this.#bases.get(family) ?? new Map<string, number>();
    this.#bases.set(family, sizes.set(machine, narSize));
  }

  note(path: StorePath, machine: string, held: boolean): void {
    const holders = this.#holders.get(path) ?? new Map<string, boolean>();
    if (holders.get(machine) === held) return;
    // The cache measures a value only when it is new to it.
    this.#holders.delete(path);
    this.#holders.set(path, holders.set(machine, held));
  }
}
