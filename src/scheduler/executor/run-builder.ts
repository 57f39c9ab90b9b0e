import type { BuildResult } from "../../nix/index.ts";
import type { MonitoredAttempt } from "./attempt.ts";
import { faultInResult } from "./machine-faults.ts";

/** Asks the builder to run the derivation. This is the innermost stage. */
export async function runBuilder(attempt: MonitoredAttempt): Promise<BuildResult> {
  const { drvPath, derivation, limits } = attempt.task.spec;
  const { builder, buildFrom, log, replayed } = attempt;
  const { store } = attempt.session;
  const request = { drvPath, derivation, options: limits, log, replayed };
  // An upload of one of these paths would wait on its lock, and look stalled.
  const reservation = builder.uploads.reserve(derivation.outputs.flatMap(({ path }) => path ?? []));
  const building =
    (buildFrom === "drv-file" && store.buildFromStore?.(request)) || store.build(request);
  const result = await building.finally(reservation.leave);
  const fault = faultInResult(result);
  if (fault) throw fault;
  return result;
}
