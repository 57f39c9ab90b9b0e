import { setImmediate as yieldToOthers } from "node:timers/promises";
import { type Derivation, fixedContentAddress, hashModulo, type StorePath } from "../nix/index.ts";
import type { GraphStore } from "./graph-deps.ts";

const READS_PER_TURN = 200;

/** Works out the hashes by which Nix before 2.35 asks for the outputs of floating derivations. */
export class DerivationHashes {
  readonly #unmasked = new Map<StorePath, string>();

  constructor(readonly store: Pick<GraphStore, "readDerivation">) {}

  /** The `sha256:<hex>` before the `!` of a realisation's id. It reads the whole .drv closure. */
  async of(drvPath: StorePath): Promise<string> {
    const root = this.store.readDerivation(drvPath);
    // An explicit stack, because a graph can be deeper than the call stack.
    const stack = this.#unhashedInputs(root);
    for (let reads = 1; stack.length > 0; reads++) {
      if (reads % READS_PER_TURN === 0) await yieldToOthers();
      const path = stack.pop() as StorePath;
      if (this.#unmasked.has(path)) continue;
      const derivation = this.store.readDerivation(path);
      const inputs = this.#unhashedInputs(derivation);
      if (inputs.length === 0) this.#unmasked.set(path, this.#hash(derivation, "unmasked"));
      else for (const next of [path, ...inputs]) stack.push(next);
    }
    return `sha256:${this.#hash(root, "masked")}`;
  }

  #unhashedInputs({ outputs, inputDerivations }: Derivation): StorePath[] {
    if (outputs.some(fixedContentAddress)) return [];
    return [...inputDerivations.keys()].filter((path) => !this.#unmasked.has(path));
  }

  #hash(derivation: Derivation, outputs: "masked" | "unmasked"): string {
    const inputs = new Map<string, string[]>();
    for (const [path, names] of derivation.inputDerivations) {
      const hash = this.#unmasked.get(path) ?? "";
      inputs.set(hash, [...new Set([...(inputs.get(hash) ?? []), ...names])]);
    }
    return hashModulo(derivation, inputs, outputs);
  }
}
