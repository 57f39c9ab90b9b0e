import { createHash } from "node:crypto";
import { contentAddressedPath, makeStorePath } from "./content-address.ts";
import {
  type BasicDerivation,
  type ByteString,
  type Derivation,
  fixedContentAddress,
  outputFields,
} from "./derivation.ts";
import { baseNameOf, nameOf, nix32, type StorePath, storeDirOf } from "./store-path.ts";

const ESCAPED: Record<string, string> = { "\n": "n", "\r": "r", "\t": "t" };

/** Input derivations, each by its path or by its hash, with the outputs that are used of it. */
type InputDerivations = Iterable<readonly [string, readonly string[]]>;

const sha256 = (text: ByteString): Buffer => createHash("sha256").update(text, "latin1").digest();

/** The ATerm text of a .drv file. */
export function unparseDerivation(
  derivation: BasicDerivation,
  inputDerivations: InputDerivations = [],
): ByteString {
  const quote = (bytes: ByteString): string =>
    `"${bytes.replace(/["\\\n\r\t]/g, (c) => `\\${ESCAPED[c] ?? c}`)}"`;
  const tuple = (fields: readonly string[]): string => `(${fields.map(quote)})`;
  const inputs = [...inputDerivations].map(
    ([key, outputs]) => `(${quote(key)},[${outputs.toSorted().map(quote)}])`,
  );
  return `Derive(${[
    `[${derivation.outputs.map(outputFields).map(tuple)}]`,
    `[${inputs.sort()}]`,
    `[${derivation.inputs.map(quote)}]`,
    quote(derivation.system),
    quote(derivation.builder),
    `[${derivation.args.map(quote)}]`,
    `[${derivation.env.map(tuple)}]`,
  ]})`;
}

/**
 * Nix's "hash modulo" in hexadecimal, in which each input derivation stands as its own such hash.
 * Outputs are masked for the derivation whose outputs are being named, and not for its inputs.
 */
export function hashModulo(
  derivation: BasicDerivation,
  inputHashes: InputDerivations,
  outputs: "masked" | "unmasked",
): string {
  const [first] = derivation.outputs;
  if (first && fixedContentAddress(first)) {
    return sha256(`fixed:out:${first.hashAlgorithm}:${first.hash}:${first.path}`).toString("hex");
  }
  const hashed = outputs === "masked" ? withOutputPaths(derivation, () => undefined) : derivation;
  return sha256(unparseDerivation(hashed, inputHashes)).toString("hex");
}

/** How Nix before 2.35 names one output of a derivation that has no input derivations. */
export function realisationId(derivation: BasicDerivation, output: string): string {
  return `sha256:${hashModulo(derivation, [], "masked")}!${output}`;
}

/** Whether each fixed output has the path that its hash leads to. A store does not check that. */
export function hasRightFixedPaths(drvPath: StorePath, { outputs }: BasicDerivation): boolean {
  return outputs.every((output) => {
    const ca = fixedContentAddress(output);
    if (!ca || !output.path) return true;
    const named = nameOf(output.path) === outputPathName(drvPath, output.name);
    return named && contentAddressedPath({ path: output.path, ca, references: [] }) === output.path;
  });
}

/**
 * Replaces the input derivations by the paths of their outputs, as Nix does before it builds a
 * floating or deferred derivation. The result is another derivation with a path of its own.
 */
export function resolveDerivation(
  drvPath: StorePath,
  derivation: Derivation,
  pathOf: (input: StorePath, output: string) => StorePath,
): { drvPath: StorePath; derivation: BasicDerivation } {
  const replacements = new Map<string, StorePath>();
  for (const [input, outputs] of derivation.inputDerivations) {
    for (const name of outputs) replacements.set(placeholder(input, name), pathOf(input, name));
  }
  const replace = (text: ByteString): ByteString =>
    text.replace(/\/[0-9a-z]{52}/g, (found) => replacements.get(found) ?? found);
  const rewritten: BasicDerivation = {
    outputs: derivation.outputs,
    inputs: [...new Set([...derivation.inputs, ...replacements.values()])].sort(),
    system: derivation.system,
    builder: replace(derivation.builder),
    args: derivation.args.map(replace),
    env: derivation.env
      .map(([name, value]) => [replace(name), replace(value)] as const)
      .sort(([a], [b]) => (a < b ? -1 : 1)),
  };
  const deferred = rewritten.outputs.every(({ path, hashAlgorithm }) => !path && !hashAlgorithm);
  const resolved = deferred ? withInputAddressedOutputs(drvPath, rewritten) : rewritten;
  const textHash = sha256(unparseDerivation(resolved)).toString("hex");
  const origin = ["text", ...resolved.inputs, "sha256", textHash];
  const resolvedPath = makeStorePath(origin, storeDirOf(drvPath), nameOf(drvPath));
  return { drvPath: resolvedPath, derivation: resolved };
}

/** Whether each floating output's variable is Nix's placeholder. The hash modulo masks them. */
export function hasRightPlaceholders({ outputs, env }: BasicDerivation): boolean {
  return outputs.every(({ name, path, hashAlgorithm }) => {
    const value = !path && hashAlgorithm ? env.find(([key]) => key === name)?.[1] : undefined;
    return value === undefined || value === `/${nix32(sha256(`nix-output:${name}`))}`;
  });
}

/** What stands in a derivation for an input's output whose path is not known yet. */
function placeholder(drvPath: StorePath, output: string): string {
  const [hashPart] = baseNameOf(drvPath).split("-");
  return `/${nix32(sha256(`nix-upstream-output:${hashPart}:${outputPathName(drvPath, output)}`))}`;
}

export function outputPathName(drvPath: StorePath, output: string): string {
  return nameOf(drvPath).replace(/\.drv$/, "") + (output === "out" ? "" : `-${output}`);
}

function withInputAddressedOutputs(drvPath: StorePath, deferred: BasicDerivation): BasicDerivation {
  const hash = hashModulo(deferred, [], "masked");
  return withOutputPaths(deferred, (name) =>
    makeStorePath(
      ["output", name, "sha256", hash],
      storeDirOf(drvPath),
      outputPathName(drvPath, name),
    ),
  );
}

/** Sets each output's path, and the variable of the same name. */
function withOutputPaths(
  derivation: BasicDerivation,
  pathOf: (output: string) => StorePath | undefined,
): BasicDerivation {
  const paths = new Map(derivation.outputs.map(({ name }) => [name, pathOf(name)]));
  return {
    ...derivation,
    outputs: derivation.outputs.map((output) => ({ ...output, path: paths.get(output.name) })),
    env: derivation.env.map(([name, value]) => [
      name,
      paths.has(name) ? (paths.get(name) ?? "") : value,
    ]),
  };
}
