const FIRST_BENCH_MS = 2000;
const LONGEST_BENCH_MS = 5 * 60_000;

/** `failures` counts faults and failed probes since the machine last finished a build. */
export type Health =
  | { readonly state: "up"; readonly failures: number }
  | {
      readonly state: "benched";
      readonly failures: number;
      readonly reason: string;
      readonly probeAt: number;
      /** When it last proved unreachable. A machine that broke off in mid-build has not been tried since. */
      readonly unreachableAt: number | undefined;
    };

export const HEALTHY: Health = { state: "up", failures: 0 };

export interface Setback {
  readonly reason: string;
  /** Whether trying to connect again right now would be a waste of time. */
  readonly conclusive: boolean;
}

/** Faults that come before the next probe is due are one incident: a dying machine fails all its builds at once. */
export function bench(health: Health, { reason, conclusive }: Setback, now: number): Health {
  const earlier = health.state === "benched" ? health : undefined;
  const unreachableAt = conclusive ? now : earlier?.unreachableAt;
  if (earlier && now < earlier.probeAt) return { ...earlier, reason, unreachableAt };
  const probeAt = now + Math.min(LONGEST_BENCH_MS, FIRST_BENCH_MS * 2 ** health.failures);
  return { state: "benched", failures: health.failures + 1, reason, probeAt, unreachableAt };
}

/** Answering a probe does not clear the record, so that a machine that fails every build is tried less and less. */
export function reinstate({ failures }: Health): Health {
  return { state: "up", failures };
}
