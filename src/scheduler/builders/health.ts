import { backoffMs } from "../../time/index.ts";

const PROBE_BACKOFF = { firstMs: 2000, longestMs: 5 * 60_000 };

/** `failures` counts faults and failed probes since the machine last finished a build. */
export type Health =
  | { readonly state: "up"; readonly failures: number }
  | {
      readonly state: "down";
      readonly failures: number;
      readonly reason: string;
      readonly probeAt: number;
      /** When a connection last failed. It is unset for a machine that only broke a build off. */
      readonly unreachableAt: number | undefined;
    };

export const HEALTHY: Health = { state: "up", failures: 0 };

export interface Failure {
  readonly reason: string;
  /** Whether trying to connect again right now would be a waste of time. */
  readonly conclusive: boolean;
}

/** Faults before the next probe is due count as one: a dying machine fails all its builds. */
export function markDown(health: Health, { reason, conclusive }: Failure, now: number): Health {
  const earlier = health.state === "down" ? health : undefined;
  const unreachableAt = conclusive ? now : earlier?.unreachableAt;
  if (earlier && now < earlier.probeAt) return { ...earlier, reason, unreachableAt };
  const failures = health.failures + 1;
  const probeAt = now + backoffMs(PROBE_BACKOFF, failures);
  return { state: "down", failures, reason, probeAt, unreachableAt };
}

/** The count stays, so a machine that answers probes but fails every build is tried ever less. */
export function markUp({ failures }: Health): Health {
  return { state: "up", failures };
}
