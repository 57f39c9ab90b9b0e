import { resolveDerivation, type StorePath } from "../nix/index.ts";
import type { GraphStore, StepRequest } from "./graph-deps.ts";
import type { Plan } from "./planner.ts";

/** Turns a .drv whose inputs have been built into what a builder takes. */
export function stepRequest(drvPath: StorePath, { nodes }: Plan, store: GraphStore): StepRequest {
  const derivation = store.readDerivation(drvPath);
  const pathOf = (input: StorePath, output: string): StorePath => {
    const path = nodes.get(input)?.outputs.get(output);
    if (!path) throw new Error(`output '${output}' of '${input}' has not been built`);
    return path;
  };
  const { inputDerivations, dynamic: _, ...basic } = derivation;
  const floating = [drvPath, ...inputDerivations.keys()].some((path) => nodes.get(path)?.floating);
  const unresolvedHash = nodes.get(drvPath)?.hash;
  if (floating) return { ...resolveDerivation(drvPath, derivation, pathOf), unresolvedHash };
  const built = [...inputDerivations].flatMap(([input, outputs]) =>
    outputs.map((name) => pathOf(input, name)),
  );
  const inputs = [...new Set([...basic.inputs, ...built])].sort();
  return { drvPath, derivation: { ...basic, inputs } };
}
