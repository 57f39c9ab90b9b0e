import { type LoadAndSpeed, preferred as preferredByNix } from "../../machines/index.ts";
import type { PathInfo, StorePath } from "../../nix/index.ts";
import { totalNarSize } from "../../nix/index.ts";
import { formatBytes } from "../printable.ts";
import { freeSlots, type MachineEntry } from "./machine-entry.ts";
import { largestMachines, withMostSlots } from "./machine-size.ts";

const MIB = 1024 * 1024;
/** A smaller difference in what machines lack is copied in the time that a build takes to start. */
export const WORTH_AVOIDING_BYTES = 8 * MIB;
/** Copying this much weighs as much as one more running build on a machine of speed 1. */
const BYTES_PER_JOB = 256 * MIB;
/** Most of a closure's bytes are in its few largest paths, so placement looks only at those. */
const WEIGHED_INPUTS = 16;
/** A delta is often far smaller than this share of its path, but making it takes time too. */
const DELTA_SHARE = 0.1;
/** A build leaves the pool machine that holds its input only to save this much machine time. */
const WORTH_SAVING_MS = 60_000;

export interface Interval {
  readonly start: number;
  readonly end: number;
}

export type Input = Pick<PathInfo, "path" | "narSize">;

export interface Preference {
  readonly uri: string;
  /** As in `MachineChoice`. */
  readonly reason: string;
}

export interface MachineChoice<M> {
  readonly entry: M;
  /** Says for an operator which rule chose the machine. It follows the word "because". */
  readonly reason: string;
}

export interface PlacementRequest {
  /** See `largestInputs`. */
  readonly inputs: readonly Input[];
  /** When the build would run if it started now. */
  readonly expectedRun?: () => Interval | undefined;
  /** It stands unless that machine is full, or another lacks much less. */
  readonly preferred?: Preference;
  /** The URI of a machine where it has run out of memory. It then gets the largest that is free. */
  readonly killedOn?: string;
}

export interface PathHolders {
  /** By URI: whether each machine that anything is known of is believed to hold the path. */
  holdersOf(path: StorePath): ReadonlyMap<string, boolean> | undefined;
  /** By URI: whether a machine has a path against which this one would be sent as a delta. */
  hasBaseFor?(input: Input): ((machine: string) => boolean) | undefined;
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

export function rate<M extends MachineEntry>(
  entries: readonly M[],
  inputs: readonly Input[],
  paths: PathHolders,
): Rating<M>[] {
  const located = inputs.map((input) => ({
    narSize: input.narSize,
    holders: paths.holdersOf(input.path),
    hasBase: paths.hasBaseFor?.(input),
  }));
  return entries.map((entry) => {
    const { uri, speedFactor } = entry.machine;
    const { load } = entry.slots;
    let lackingBytes = 0;
    for (const { narSize, holders, hasBase } of located)
      if (!holders?.get(uri))
        lackingBytes += hasBase?.(uri) ? Math.round(DELTA_SHARE * narSize) : narSize;
    const cost = (load + 1) / speedFactor + lackingBytes / BYTES_PER_JOB;
    return { entry, load, speedFactor, lackingBytes, cost };
  });
}

/** Narrows the machines down by free slots, overload and memory, and chooses among the rest. */
export function place<M extends MachineEntry>(
  entries: readonly M[],
  request: PlacementRequest,
  paths: PathHolders,
): MachineChoice<M> | undefined {
  const { killedOn } = request;
  const free = entries.filter((entry) => freeSlots(entry) > 0);
  const usable = leastOverloaded(free);
  const left = killedOn === undefined ? usable : likeliestToHaveMemory(usable, killedOn);
  const [first] = left;
  if (!first) return undefined;
  const best = left.length > 1 ? choose(left, request, paths) : undefined;
  const reasons = [
    entries.length === 1 && "it was the only machine that could take the build",
    entries.length > 1 &&
      `${free.length} of the ${entries.length} machines that fit had a free slot`,
    usable.length < free.length && `${free.length - usable.length} of those had to be used last`,
    left.length < usable.length && `the package has run out of memory on ${killedOn}`,
    best?.reason,
  ];
  return { entry: best?.entry ?? first, reason: reasons.filter(Boolean).join(", and ") };
}

/** Listed machines, which cost nothing to keep, come before those of pools. */
function choose<M extends MachineEntry>(
  free: readonly M[],
  { inputs, expectedRun, preferred }: PlacementRequest,
  paths: PathHolders,
): MachineChoice<M> {
  const entry = preferred && free.find(({ machine }) => machine.uri === preferred.uri);
  const named = entry && { entry, reason: preferred.reason };
  const listed = free.filter(({ pool }) => pool === undefined);
  if (listed.length > 0 && entry?.pool === undefined)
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
  named: MachineChoice<M> | undefined,
  run: Interval | undefined,
): MachineChoice<M> {
  const aloneMs = ({ slots }: M): number =>
    run ? Math.max(0, run.end - Math.max(run.start, slots.busyUntil)) : 0;
  const order = (a: Rating<M>, b: Rating<M>): number =>
    b.speedFactor - a.speedFactor ||
    aloneMs(a.entry) - aloneMs(b.entry) ||
    b.load - a.load ||
    a.lackingBytes - b.lackingBytes;
  const { entry } = ratings.reduce((best, next) => (order(next, best) < 0 ? next : best));
  if (named && aloneMs(named.entry) - aloneMs(entry) < WORTH_SAVING_MS) return named;
  return { entry, reason: "a pool's machines are filled one by one, so that others go idle" };
}

/** The Nix manual's choice, unless a machine that lacks clearly less input costs less. */
function spread<M>(
  ratings: readonly Rating<M>[],
  named: MachineChoice<M> | undefined,
): MachineChoice<M> {
  const usual =
    ratings.find(({ entry }) => entry === named?.entry) ??
    ratings.reduce((best, next) => (preferredByNix(next, best) ? next : best));
  const { entry, lackingBytes, load, speedFactor } = ratings
    .filter((rating) => rating.lackingBytes + WORTH_AVOIDING_BYTES <= usual.lackingBytes)
    .reduce((best, next) => (next.cost < best.cost ? next : best), usual);
  if (entry !== usual.entry) {
    const spared = formatBytes(usual.lackingBytes - lackingBytes);
    return { entry, reason: `this one had to be sent ${spared} less of the inputs` };
  }
  const figures = `${load} running at speed ${speedFactor}`;
  const rule = named?.reason ?? "none had a lower load for its speed";
  return { entry, reason: `${rule} (${figures})` };
}
