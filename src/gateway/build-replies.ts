// What both protocols say of builds in the same way.
import type { StepRequest, TargetResult } from "../graph/index.ts";
import {
  type BuildResult,
  type BuildVerdict,
  type Realisation,
  realisationId,
  succeeded,
} from "../nix/index.ts";
import type { GatewaySession } from "./gateway-session.ts";

/** Only floating outputs are listed for a single build. A client knows where the others are. */
export function floatingOutputs(
  { store }: GatewaySession,
  { drvPath, derivation }: StepRequest,
  { outputs }: BuildResult,
  byPath = false,
): [string, Realisation][] {
  return derivation.outputs.flatMap(({ name, path: declared }): [string, Realisation][] => {
    const path = outputs.get(name)?.path;
    if (declared || !path) return [];
    const id = byPath ? `${drvPath}!${name}` : realisationId(derivation, name);
    return [[id, store.signed(id, { path, signatures: [] })]];
  });
}

/** All that has failed, as one failure with the status of the first. */
export function failureAmong(results: ReadonlyMap<string, TargetResult>): BuildVerdict | undefined {
  const failed = [...results.values()].filter((result) => !succeeded(result));
  const messages = new Set(failed.map(({ message }) => message));
  return failed[0] && { status: failed[0].status, message: [...messages].join("\n") };
}

/** What `nix-store --realise` exits with. */
export function exitCodeOf({ status }: { readonly status: string }): number {
  if (status === "TimedOut") return 101;
  return status === "PermanentFailure" || status === "DependencyFailed" ? 100 : 1;
}
