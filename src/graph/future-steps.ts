import type { FutureBuild } from "../scheduler/index.ts";
import type { Step } from "./step.ts";

export type FutureStep = Omit<FutureBuild, "machineSet">;

/** Lists up to `limit` of the steps that follow the running ones, each after all its inputs. */
export function futureSteps(running: readonly Step[], limit: number): FutureStep[] {
  const reached = running.filter(({ everBuilt }) => !everBuilt);
  const inputsOf = new Map<Step, Step[]>();
  const future: FutureStep[] = [];
  for (const step of reached) {
    for (const next of step.dependents) {
      if (future.length >= limit) return future;
      const inputs = inputsOf.get(next) ?? [];
      inputs.push(step);
      inputsOf.set(next, inputs);
      if (next.state !== "waiting" || inputs.length !== next.unbuiltInputs) continue;
      reached.push(next);
      const { drvPath, needs } = next;
      future.push({ drvPath, needs, inputs: inputs.map((input) => input.drvPath) });
    }
  }
  return future;
}
