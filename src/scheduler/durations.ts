import { LRUCache } from "lru-cache";
import { type Clock, waitAtMost } from "../time/index.ts";
import type { BuildRecord } from "./task/build-record.ts";

/** A build adds up to two names. At this size the estimates take about 10 MB. */
const MAX_NAMES = 50_000;
/** The weight of the latest build in an estimate. */
const SMOOTHING = 0.5;
const LOAD_WAIT_MS = 1000;
const LOAD_RETRY_MS = 60_000;

/** How long the build phase of one successful build took. */
export interface DurationSample {
  readonly drvPath: string;
  readonly system: string;
  readonly buildMs: number;
}

/**
 * Owns the estimates of how long builds take, by derivation name and by package name, each for one
 * system. It forgets first the names that were used least recently.
 */
export class Durations {
  readonly #estimates: LRUCache<string, number>;
  #loading: Promise<void> | undefined;

  /** `onLoaded` is called once the history has been read, however late that is. */
  constructor(
    readonly clock: Clock,
    readonly readHistory: () => Promise<readonly DurationSample[]>,
    readonly onLoaded: () => void,
    maxNames = MAX_NAMES,
  ) {
    // With `max`, the cache would allocate its whole size at the start.
    this.#estimates = new LRUCache({ maxSize: maxNames, sizeCalculation: () => 1 });
  }

  /** From builds of the same name, such as `hello-2.12`, or else of the same package, `hello`. */
  estimateMs(drvPath: string, system: string): number | undefined {
    if (this.#estimates.size === 0) return undefined;
    const [nameKey, packageKey] = keysOf(drvPath, system);
    return this.#estimates.get(nameKey) ?? this.#estimates.get(packageKey);
  }

  /** Only a success counts, and only its last attempt. */
  learn({ drvPath, system, result, spans }: BuildRecord): void {
    const span = spans.findLast(({ phase }) => phase === "build");
    if (result !== "built" || span?.end === undefined) return;
    addSample(this.#estimates, { drvPath, system, buildMs: span.end - span.start });
  }

  /**
   * Reads the history, the first time that it is called. It never rejects, and resolves after a
   * second at most while the reading goes on. After a failure, a call a minute later tries again.
   */
  load(): Promise<void> {
    this.#loading ??= waitAtMost(this.clock, LOAD_WAIT_MS, this.#seed());
    return this.#loading;
  }

  async #seed(): Promise<void> {
    const stored = new Map<string, number>();
    try {
      for (const sample of (await this.readHistory()).toReversed()) addSample(stored, sample);
    } catch {
      this.clock.after(LOAD_RETRY_MS, () => {
        this.#loading = undefined;
      });
      return;
    }
    // What this scheduler has seen for itself is at least as recent.
    for (const [key, ms] of stored) if (!this.#estimates.has(key)) this.#estimates.set(key, ms);
    this.onLoaded();
  }
}

interface Estimates {
  get(key: string): number | undefined;
  set(key: string, ms: number): unknown;
}

function addSample(estimates: Estimates, { drvPath, system, buildMs }: DurationSample): void {
  const ms = Math.max(0, buildMs);
  for (const key of keysOf(drvPath, system)) {
    const earlier = estimates.get(key) ?? ms;
    estimates.set(key, earlier + SMOOTHING * (ms - earlier));
  }
}

/** As in Nix's `parseDrvName`, the version starts at the first dash that a non-letter follows. */
function keysOf(drvPath: string, system: string): [name: string, packageName: string] {
  const start = drvPath.indexOf("-", drvPath.lastIndexOf("/")) + 1;
  const name = drvPath.slice(start, drvPath.endsWith(".drv") ? -".drv".length : undefined);
  const version = name.search(/-[^A-Za-z]/);
  return [
    `name ${name} ${system}`,
    `package ${version < 0 ? name : name.slice(0, version)} ${system}`,
  ];
}
