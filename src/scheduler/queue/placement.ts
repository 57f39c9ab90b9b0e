import { type LoadAndSpeed, preferred } from "../../machines/index.ts";
import type { PathInfo } from "../../nix/index.ts";
import { freeSlots, loadOf, type MachineEntry } from "./machine-entry.ts";

const MIB = 1024 * 1024;
/** A smaller difference in what machines lack is copied in about the time that a build takes to start. */
export const WORTH_AVOIDING_BYTES = 8 * MIB;
/** Copying this much weighs as much as one more running build on a machine of speed 1. */
const BYTES_PER_JOB = 256 * MIB;
/** Most of a closure's bytes are in its few largest paths, and placement looks at each once per free machine. */
const WEIGHED_INPUTS = 16;

export type Input = Pick<PathInfo, "path" | "narSize">;

export interface Rating extends LoadAndSpeed {
  readonly lackingBytes: number;
  /** Lower is better. */
  readonly cost: number;
}

/** The inputs that placement weighs: the largest, or none if copying them all is not worth avoiding. */
export function heaviest(inputs: readonly Input[]): Input[] {
  const largest = inputs.toSorted((a, b) => b.narSize - a.narSize).slice(0, WEIGHED_INPUTS);
  return largest.reduce((sum, { narSize }) => sum + narSize, 0) < WORTH_AVOIDING_BYTES
    ? []
    : largest;
}

export function rate(seat: MachineEntry, inputs: readonly Input[]): Rating {
  let lackingBytes = 0;
  for (const { path, narSize } of inputs) if (!seat.builder.holds(path)) lackingBytes += narSize;
  const [load, { speedFactor }] = [loadOf(seat), seat.machine];
  return {
    load,
    speedFactor,
    lackingBytes,
    cost: (load + 1) / speedFactor + lackingBytes / BYTES_PER_JOB,
  };
}

/**
 * Chooses among seats that fit. Machines that cost nothing to keep come before those of pools. `named` is the URI of
 * the machine that the client has been told of, which stands unless another lacks clearly less input.
 */
export function place<S extends MachineEntry>(
  entries: readonly S[],
  inputs: readonly Input[],
  named?: string,
): S | undefined {
  const free = entries.filter((seat) => freeSlots(seat) > 0);
  if (free.length <= 1) return free[0];
  const namedSeat =
    named === undefined ? undefined : free.find(({ machine }) => machine.uri === named);
  if (namedSeat?.pool !== undefined) return namedSeat;
  const listed = free.filter(({ pool }) => pool === undefined);
  return listed.length > 0 ? spread(listed, inputs, namedSeat) : pack(free, inputs);
}

/** Fills one machine before the next, so that surplus ones go idle. */
function pack<S extends MachineEntry>(free: readonly S[], inputs: readonly Input[]): S {
  const order = (a: Rating, b: Rating): number =>
    b.speedFactor - a.speedFactor || b.load - a.load || a.lackingBytes - b.lackingBytes;
  const rated = free.map((seat) => ({ seat, rating: rate(seat, inputs) }));
  return rated.reduce((best, next) => (order(next.rating, best.rating) < 0 ? next : best)).seat;
}

/** The Nix manual's choice, unless a machine that lacks clearly less input costs less. */
function spread<S extends MachineEntry>(
  free: readonly S[],
  inputs: readonly Input[],
  named: S | undefined,
): S {
  const rated = free.map((seat) => ({ seat, rating: rate(seat, inputs) }));
  const manual =
    rated.find(({ seat }) => seat === named) ??
    rated.reduce((best, next) => (preferred(next.rating, best.rating) ? next : best));
  const closer = rated.filter(
    ({ rating }) => rating.lackingBytes + WORTH_AVOIDING_BYTES <= manual.rating.lackingBytes,
  );
  return closer.reduce((best, next) => (next.rating.cost < best.rating.cost ? next : best), manual)
    .seat;
}
