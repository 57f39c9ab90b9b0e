import { formatBytes } from "../printable.ts";
import type { Readings } from "./readings.ts";

/** Readings this old say nothing about the present, except for the machine's size. */
const MAX_AGE_MS = 10 * 60_000;
/** The time constant of the kernel's one-minute load average. */
const LOAD_DECAY_MS = 60_000;
/** A machine is used normally again only when a reading is better than its limit by this factor. */
const HYSTERESIS = 1.5;
const MIN_FREE_MEMORY_SHARE = 0.04;
const DEFAULT_MIN_FREE_BYTES = 5 * 1024 ** 3;
const DEFAULT_MIN_FREE_SHARE = 0.1;

export interface LoadSettings {
  /** 0 turns sampling off. */
  readonly intervalMs: number;
  /** For the load that the farm's own builds do not explain. */
  readonly maxPerCpu: number;
  /** In percent. */
  readonly maxMemoryPressure: number;
  /** By default 5 GiB or a tenth of the file system, whichever is less. */
  readonly minFreeBytes?: number;
}

const OVERLOAD_CAUSES = ["cpu", "memory", "disk"] as const;
type OverloadCause = (typeof OVERLOAD_CAUSES)[number];

/** One reason for which a machine is used last. */
export interface Overload {
  readonly cause: OverloadCause;
  readonly message: string;
}

export interface TimedReadings extends Readings {
  readonly time: number;
}

/** Owns one machine's latest readings, and the verdict on them. It does no I/O. */
export class MachineCondition {
  #readings: TimedReadings | undefined;
  #overloads: readonly Overload[] = [];
  #memoryBytes: number | undefined;
  #builds = { count: 0, time: 0 };

  get readings(): TimedReadings | undefined {
    return this.#readings;
  }

  get overloads(): readonly Overload[] {
    return this.#overloads;
  }

  /** Outlasts the readings. */
  get memoryBytes(): number | undefined {
    return this.#memoryBytes;
  }

  /** To be called about once a second, with how many of the farm's builds have run there since. */
  advance(now: number, builds: number): void {
    // A build that has ended stays in the load average for a while.
    const { count, time } = this.#builds;
    const lingering = count * Math.exp(-Math.max(0, now - time) / LOAD_DECAY_MS);
    this.#builds = { count: Math.max(builds, lingering), time: now };
    if (this.#readings && now - this.#readings.time > MAX_AGE_MS) this.forget();
  }

  record(readings: Readings, now: number, settings: LoadSettings): void {
    const had = (cause: OverloadCause): boolean => this.has(cause);
    const messages = {
      cpu: cpuOverload(readings, settings, had("cpu"), this.#builds.count),
      memory: memoryOverload(readings, settings, had("memory")),
      disk: diskOverload(readings, settings, had("disk")),
    };
    this.#readings = { ...readings, time: now };
    this.#memoryBytes = readings.memoryBytes ?? this.#memoryBytes;
    this.#overloads = OVERLOAD_CAUSES.flatMap((cause) => {
      const message = messages[cause];
      return message ? { cause, message } : [];
    });
  }

  has(cause: OverloadCause): boolean {
    return this.#overloads.some((overload) => overload.cause === cause);
  }

  forget(): void {
    this.#readings = undefined;
    this.#overloads = [];
  }
}

/** Says why a machine is used last, or returns nothing if it is not. */
export function describeOverloads(overloads: readonly Overload[] = []): string | undefined {
  if (overloads.length === 0) return undefined;
  return `used last: ${overloads.map(({ message }) => message).join("; ")}`;
}

/**
 * Each of our builds may keep every CPU busy, so that much load never makes a machine overloaded.
 * Once it is, a build explains only one CPU, or sending it builds would clear the verdict.
 */
function cpuOverload(
  { loadAverage, cpus }: Readings,
  { maxPerCpu }: LoadSettings,
  already: boolean,
  builds: number,
): string | undefined {
  if (loadAverage === undefined || cpus === undefined) return undefined;
  const unexplained = loadAverage - builds * (already ? 1 : cpus);
  if (unexplained / cpus <= maxPerCpu / marginFor(already)) return undefined;
  return `its load average is ${loadAverage.toFixed(1)} on ${cpus} ${cpus === 1 ? "CPU" : "CPUs"}`;
}

function memoryOverload(
  { memoryPressure = 0, memoryPressureLevel: level, memoryBytes, freeMemoryBytes }: Readings,
  { maxMemoryPressure }: LoadSettings,
  already: boolean,
): string | undefined {
  const margin = marginFor(already);
  if (memoryPressure > maxMemoryPressure / margin)
    return `its memory pressure is ${Math.round(memoryPressure)}%`;
  if (level === "critical" || (already && level === "warning"))
    return `its memory pressure is at the ${level} level`;
  if (memoryBytes === undefined || freeMemoryBytes === undefined) return undefined;
  if (freeMemoryBytes >= memoryBytes * MIN_FREE_MEMORY_SHARE * margin) return undefined;
  return `it has ${formatBytes(freeMemoryBytes)} of memory free`;
}

function diskOverload(
  { storeBytes, freeStoreBytes }: Readings,
  { minFreeBytes }: LoadSettings,
  already: boolean,
): string | undefined {
  if (storeBytes === undefined || freeStoreBytes === undefined) return undefined;
  const limit =
    minFreeBytes ?? Math.min(DEFAULT_MIN_FREE_BYTES, storeBytes * DEFAULT_MIN_FREE_SHARE);
  if (freeStoreBytes >= limit * marginFor(already)) return undefined;
  return `its store has ${formatBytes(freeStoreBytes)} free`;
}

function marginFor(alreadyOverloaded: boolean): number {
  return alreadyOverloaded ? HYSTERESIS : 1;
}
