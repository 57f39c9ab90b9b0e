import { type LoadAndSpeed, preferred } from "../../machines/index.ts";
import type { PathInfo, StorePath } from "../../nix/index.ts";
import { freeSlots, type MachineEntry } from "./machine-entry.ts";
import { largestMachines, withMostSlots } from "./machine-size.ts";

const MIB = 1024 * 1024;
/** A smaller difference in what machines lack is copied in the time that a build takes to start. */
export const WORTH_AVOIDING_BYTES = 8 * MIB;
/** Copying this much weighs as much as one more running build on a machine of speed 1. */
const BYTES_PER_JOB = 256 * MIB;
/** Most of a closure's bytes are in its few largest paths, so placement looks only at those. */
const WEIGHED_INPUTS = 16;
/** A build leaves the pool machine that holds its input only to save this much machine time. */
const WORTH_SAVING_MS = 60_000;

export interface Interval {
  readonly start: number;
  readonly end: number;
}

export type Input = Pick<PathInfo, "path" | "narSize">;

export interface PlacementRequest {
  /** See `largestInputs`. */
  readonly inputs: readonly Input[];
  /** When the build would run if it started now. */
  readonly expectedRun?: () => Interval | undefined;
  /** A URI. It stands unless that machine is full, or another lacks much less. */
  readonly preferredMachine?: string;
  /** The URI of a machine where it has run out of memory. It then gets the largest that is free. */
  readonly killedOn?: string;
}

export interface PathHolders {
  /** By URI: whether each machine that anything is known of is believed to hold the path. */
  holdersOf(path: StorePath): ReadonlyMap<string, boolean> | undefined;
}

export interface Rating<M> extends LoadAndSpeed {
  readonly entry: M;
  readonly lackingBytes: number;
  /** Lower is better. */
  readonly cost: number;
}

/** The inputs that placement weighs: the largest, or none if copying them all is quick. */
export function largestInputs(inputs: readonly Input[]): Input[] {
  const largest = inputs.toSorted((a, b) => b.narSize - a.narSize).slice(0, WEIGHED_INPUTS);
  return totalNarSize(largest) < WORTH_AVOIDING_BYTES ? [] : largest;
}

export function totalNarSize(paths: readonly Pick<PathInfo, "narSize">[]): number {
  return paths.reduce((sum, { narSize }) => sum + narSize, 0);
}

export function rate<M extends MachineEntry>(
  entries: readonly M[],
  inputs: readonly Input[],
  paths: PathHolders,
): Rating<M>[] {
  const located = inputs.map(({ path, narSize }) => ({ narSize, holders: paths.holdersOf(path) }));
  return entries.map((entry) => {
    const { uri, speedFactor } = entry.machine;
    const { load } = entry.slots;
    let lackingBytes = 0;
    for (const { narSize, holders } of located) if (!holders?.get(uri)) lackingBytes += narSize;
    const cost = (load + 1) / speedFactor + lackingBytes / BYTES_PER_JOB;
    return { entry, load, speedFactor, lackingBytes, cost };
  });
}

/** Listed machines, which cost nothing to keep, come before those of pools. */
export function place<M extends MachineEntry>(
  entries: readonly M[],
  { inputs, expectedRun, preferredMachine, killedOn }: PlacementRequest,
  paths: PathHolders,
): M | undefined {
  const usable = leastOverloaded(entries.filter((entry) => freeSlots(entry) > 0));
  const free = killedOn === undefined ? usable : likeliestToHaveMemory(usable, killedOn);
  if (free.length <= 1) return free[0];
  const named = preferredMachine
    ? free.find(({ machine }) => machine.uri === preferredMachine)
    : undefined;
  const listed = free.filter(({ pool }) => pool === undefined);
  if (listed.length > 0 && named?.pool === undefined)
    return spread(rate(listed, inputs, paths), named);
  const provisioned = free.filter(({ pool }) => pool !== undefined);
  return pack(rate(provisioned, inputs, paths), named, expectedRun?.());
}

/** An overloaded machine only slows a build down, so it comes before one that is nearly full. */
function leastOverloaded<M extends MachineEntry>(free: readonly M[]): readonly M[] {
  const isOverloaded = ({ condition }: M): boolean => Boolean(condition?.overloads.length);
  if (!free.some(isOverloaded)) return free;
  const healthy = free.filter((entry) => !isOverloaded(entry));
  if (healthy.length > 0) return healthy;
  const withSpace = free.filter(({ condition }) => !condition?.has("disk"));
  return withSpace.length > 0 ? withSpace : free;
}

function likeliestToHaveMemory<M extends MachineEntry>(free: readonly M[], killedOn: string): M[] {
  const largest = largestMachines(free);
  const others = largest.filter(({ machine }) => machine.uri !== killedOn);
  return withMostSlots(others.length > 0 ? others : largest);
}

/**
 * Fills one machine before the next, so that surplus ones go idle. A build joins those that will
 * last as long as it does, since it would otherwise keep a machine for itself alone.
 */
function pack<M extends MachineEntry>(
  ratings: readonly Rating<M>[],
  named: M | undefined,
  run: Interval | undefined,
): M {
  const aloneMs = ({ slots }: M): number =>
    run ? Math.max(0, run.end - Math.max(run.start, slots.busyUntil)) : 0;
  const order = (a: Rating<M>, b: Rating<M>): number =>
    b.speedFactor - a.speedFactor ||
    aloneMs(a.entry) - aloneMs(b.entry) ||
    b.load - a.load ||
    a.lackingBytes - b.lackingBytes;
  const { entry } = ratings.reduce((best, next) => (order(next, best) < 0 ? next : best));
  return named && aloneMs(named) - aloneMs(entry) < WORTH_SAVING_MS ? named : entry;
}

/** The Nix manual's choice, unless a machine that lacks clearly less input costs less. */
function spread<M>(ratings: readonly Rating<M>[], named: M | undefined): M {
  const usual =
    ratings.find(({ entry }) => entry === named) ??
    ratings.reduce((best, next) => (preferred(next, best) ? next : best));
  return ratings
    .filter(({ lackingBytes }) => lackingBytes + WORTH_AVOIDING_BYTES <= usual.lackingBytes)
    .reduce((best, next) => (next.cost < best.cost ? next : best), usual).entry;
}
