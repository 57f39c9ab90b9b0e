import { type BuildResult, nixSays, StoreError } from "../../nix/index.ts";
import { MachineFault } from "../builders/fault.ts";
import { printable } from "../printable.ts";

/** Whether the machine's Nix has refused something because it does not trust our user. */
export function isDistrust(error: unknown, machine: string): error is Error {
  const fromMachine =
    error instanceof MachineFault || (error instanceof StoreError && error.peer === machine);
  return fromMachine && (nixSays("unsigned", error) || nixSays("notPrivileged", error));
}

/** The machine's fault, if that is what a failed build's result shows. */
export function faultInResult({ status, message }: BuildResult): MachineFault | undefined {
  if (status === "TransientFailure" && nixSays("buildRanOutOfDisk", message)) {
    return new MachineFault("disk-full", "it has run out of disk space");
  }
  if (status !== "MiscFailure" && status !== "InputRejected") return undefined;
  if (nixSays("badOutput", message)) return undefined;
  return new MachineFault(nixSays("diskFull", message) ? "disk-full" : "refused", message);
}

/**
 * Whether a build has failed as it would from lack of memory. A limit kills the script too, but
 * then the result has that limit's own status.
 */
export function wasKilled({ status, message }: BuildResult): boolean {
  const scriptFailed = status === "PermanentFailure" || status === "TransientFailure";
  return scriptFailed && nixSays("builderKilled", printable(message));
}

/** The machine's fault, if that is what broke an attempt off. The client's store has none. */
export function faultInError(error: unknown, machine: string): MachineFault | undefined {
  if (error instanceof MachineFault) return error;
  if (!(error instanceof StoreError) || error.peer !== machine) return undefined;
  if (nixSays("diskFull", error)) return new MachineFault("disk-full", error.message);
  return new MachineFault(error.kind === "garbled" ? "corrupt" : error.kind, error.message);
}
