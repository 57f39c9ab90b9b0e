import {
  type BasicDerivation,
  type Derivation,
  hasRightFixedPaths,
  hasRightPlaceholders,
  isImpure,
  type StorePath,
} from "../nix/index.ts";
import type { GraphStore } from "./graph-deps.ts";

/**
 * Reads a .drv that is known to be valid, and throws an error for the client unless the gateway can
 * build it.
 */
export function readBuildable(
  store: Pick<GraphStore, "readDerivation">,
  drvPath: StorePath,
): Derivation {
  let derivation: Derivation;
  try {
    derivation = store.readDerivation(drvPath);
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    throw code === "ENOENT" ? missingDerivation(drvPath) : damaged(drvPath, message);
  }
  if (derivation.dynamic) throw unsupported("dynamic", drvPath);
  checkBuildable(drvPath, derivation);
  return derivation;
}

export function checkBuildable(drvPath: StorePath, derivation: BasicDerivation): void {
  const { outputs, env } = derivation;
  // A store checks the output paths only in files with such a name.
  if (!drvPath.endsWith(".drv")) throw damaged(drvPath, "its name does not end in .drv");
  if (isImpure(derivation)) throw unsupported("impure", drvPath);
  if (outputs.length === 0) throw damaged(drvPath, "it has no outputs");
  // Nix would drop one of two equal names, and so check another derivation than the one we read.
  const names = [outputs.map(({ name }) => name), env.map(([name]) => name)];
  if (names.some((list) => new Set(list).size < list.length)) {
    throw damaged(drvPath, "it lists a name twice");
  }
  if (!hasRightFixedPaths(drvPath, derivation)) {
    throw damaged(drvPath, "the path of its output does not match the hash");
  }
  // Otherwise two different derivations could share one realisation, here and on the builders.
  if (!hasRightPlaceholders(derivation)) {
    throw damaged(drvPath, "the variable of a floating output is not its placeholder");
  }
}

export function missingDerivation(drvPath: StorePath): Error {
  return new Error(
    `'${drvPath}' has not been sent to the gateway. "nix flake check" sends nothing with ` +
      '--eval-store, so use "nix build .#checks.<system>.<name>", or "nix copy --derivation" first',
  );
}

export function unsupported(kind: "dynamic" | "impure", drvPath: StorePath): Error {
  return new Error(
    `'${drvPath}' needs ${kind} derivations, which the gateway does not plan. ` +
      "Build it in a local store, with the gateway in --builders",
  );
}

function damaged(drvPath: StorePath, reason: string): Error {
  return new Error(`'${drvPath}' is damaged: ${reason}`);
}
