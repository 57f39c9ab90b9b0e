import { type BuildResult, StoreError } from "../../nix/index.ts";
import { MachineFault } from "../builders/fault.ts";

const DISK_FULL = /No space left on device|Disk quota exceeded|database or disk is full/;
/** Nix's own note on a failed build. It comes last, so a build cannot produce it by printing. */
const LOW_ON_DISK = /note: build failure may have been caused by lack of free disk space\s*$/;
/** Outputs that Nix rejects without saying so in the status. */
const BAD_OUTPUT =
  /has an unsupported type|cycle detected|suspicious ownership|should be a non-executable|directory depth/;
const UNSIGNED = /lacks a (valid )?signature/;
const NOT_PRIVILEGED = /not privileged to build/;

/** The machine's Nix does not count our user among its `trusted-users`. A refusal by the client's store is not that. */
export function isDistrust(error: unknown, machine: string): error is Error {
  const fromMachine =
    error instanceof MachineFault || (error instanceof StoreError && error.peer === machine);
  return fromMachine && (lacksSignature(error) || NOT_PRIVILEGED.test(error.message));
}

export function lacksSignature(refusal: Error): boolean {
  return UNSIGNED.test(refusal.message);
}

/** The machine's fault, if that is what a failed build's result shows. */
export function faultInResult({ status, message }: BuildResult): MachineFault | undefined {
  if (status === "TransientFailure" && LOW_ON_DISK.test(message)) {
    return new MachineFault("disk-full", "it has run out of disk space");
  }
  if (status !== "MiscFailure" && status !== "InputRejected") return undefined;
  if (BAD_OUTPUT.test(message)) return undefined;
  return new MachineFault(DISK_FULL.test(message) ? "disk-full" : "refused", message);
}

/** The machine's fault, if that is what broke an attempt off. Errors of the home store are not. */
export function faultInError(error: unknown, machine: string): MachineFault | undefined {
  if (error instanceof MachineFault) return error;
  if (!(error instanceof StoreError) || error.peer !== machine) return undefined;
  if (DISK_FULL.test(error.message)) return new MachineFault("disk-full", error.message);
  return new MachineFault(error.kind === "garbled" ? "corrupt" : error.kind, error.message);
}
