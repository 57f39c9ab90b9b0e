import type { StoreAddress } from "./store-address.ts";

/** What a builder offers: the part of a machine that decides whether a build fits. */
export interface Capabilities {
  readonly systems: readonly string[];
  readonly maxJobs: number;
  readonly supportedFeatures: readonly string[];
  readonly mandatoryFeatures: readonly string[];
}

/** One line of a machines list. Lines with the same `uri` share their slots. */
export interface Machine extends Capabilities {
  readonly uri: string;
  readonly address: StoreAddress;
  readonly speedFactor: number;
}

/** What a derivation asks of a builder. */
export interface Needs {
  readonly system: string;
  readonly features: readonly string[];
}

export function describeNeeds({ system, features }: Needs): string {
  return features.length === 0 ? system : `${system} with ${features.join(", ")}`;
}

/** Says why the machine can never take such a build, or nothing if it can. */
export function mismatchReason(
  machine: Capabilities,
  { system, features }: Needs,
): string | undefined {
  if (system !== "builtin" && !machine.systems.includes(system)) {
    return `it builds ${machine.systems.join(", ") || "no system"}, not ${system}`;
  }
  const lacking = features.filter(
    (feature) =>
      !machine.supportedFeatures.includes(feature) && !machine.mandatoryFeatures.includes(feature),
  );
  if (lacking.length > 0) return `it lacks the feature ${lacking.join(", ")}`;
  const unasked = machine.mandatoryFeatures.filter((feature) => !features.includes(feature));
  if (unasked.length > 0) return `it only takes builds that require ${unasked.join(", ")}`;
  if (machine.maxJobs === 0) return "its max jobs is 0";
  return undefined;
}

export interface LoadAndSpeed {
  readonly load: number;
  readonly speedFactor: number;
}

/**
 * Whether `a` strictly beats `b` by the Nix manual: lower load ÷ speed, then higher speed, then
 * lower load.
 */
export function preferred(a: LoadAndSpeed, b: LoadAndSpeed): boolean {
  return (
    (a.load / a.speedFactor - b.load / b.speedFactor ||
      b.speedFactor - a.speedFactor ||
      a.load - b.load) < 0
  );
}
