import {
  type BasicDerivation,
  type BuildOptions,
  type Derivation,
  isImpure,
  type PathInfo,
  parseDerivation,
  readSingleFile,
  type StorePath,
} from "../nix/index.ts";
import { type BuildSpec, needsOf } from "../scheduler/index.ts";
import { closureOf, type Hold, type LocalStore } from "../stores/index.ts";
import { Inconclusive } from "./report.ts";

/** The name under which rebuilds appear among the clients. */
export const REBUILD_CLIENT = "rebuilds";

/** A derivation with its first result. Its inputs and outputs are held in `source`. */
export interface Subject {
  readonly spec: BuildSpec;
  readonly source: LocalStore;
  readonly inputs: readonly PathInfo[];
  /** By name. */
  readonly outputs: ReadonlyMap<string, PathInfo>;
}

/** Says why building it again would show nothing, if that is so. */
export function whyNotComparable(derivation: BasicDerivation): string | undefined {
  if (isImpure(derivation)) return "it is an impure derivation, which is expected to differ";
  if (derivation.outputs.some(({ hash }) => hash))
    return "it is a fixed-output derivation, whose hash Nix has already checked";
  if (derivation.outputs.some(({ path }) => !path))
    return "it is content-addressed or depends on such a derivation, which Drover does not rebuild";
  return undefined;
}

/** Turns a valid .drv into what a builder takes. */
export async function readRequest(
  drvPath: StorePath,
  source: LocalStore,
  signal: AbortSignal,
): Promise<BasicDerivation> {
  const read = async (path: StorePath): Promise<Derivation> => {
    const files: Buffer[] = [];
    for await (const { nar } of source.export(await source.infos([path], signal), signal))
      files.push(await readSingleFile(nar));
    return parseDerivation(Buffer.concat(files));
  };
  const { inputDerivations, dynamic, ...basic } = await read(drvPath);
  const reason = dynamic ? "it uses dynamic derivations" : whyNotComparable(basic);
  if (reason) throw new Inconclusive(reason);
  const inputs = new Set(basic.inputs);
  for (const [input, names] of inputDerivations)
    for (const { name, path } of (await read(input)).outputs)
      if (path && names.includes(name)) inputs.add(path);
  return { ...basic, inputs: [...inputs].sort() };
}

/** Holds what the rebuild needs, and throws `Inconclusive` if the store lacks some of it. */
export async function loadSubject(
  request: { drvPath: StorePath; derivation: BasicDerivation; limits: BuildOptions },
  source: LocalStore,
  hold: Hold,
  signal: AbortSignal,
): Promise<Subject> {
  const { drvPath, derivation, limits } = request;
  const outputPaths = derivation.outputs.flatMap(({ path }) => path ?? []);
  const needed = [...outputPaths, ...derivation.inputs];
  await hold.add(needed);
  const valid = await source.validPaths(needed, signal);
  for (const [kind, paths] of [
    ["output", outputPaths],
    ["input", derivation.inputs],
  ] as const) {
    const missing = paths.find((path) => !valid.has(path));
    if (missing)
      throw new Inconclusive(`its ${kind} ${missing} is missing. Build or fetch that first`);
  }
  const inputs = await closureOf(source, derivation.inputs, signal);
  const infos = await source.infos(outputPaths, signal);
  const outputs = new Map(
    derivation.outputs.map(({ name, path }) => [
      name,
      infos.find((info) => info.path === path) as PathInfo,
    ]),
  );
  const spec = {
    drvPath,
    derivation,
    inputs: inputs.map(({ path }) => path),
    needs: needsOf(derivation),
    limits: { ...limits, keepFailed: false },
    // A substituter's copy of an input need not be ours.
    substitute: false,
    mustRun: true,
    client: REBUILD_CLIENT,
  };
  return { spec, source, inputs, outputs };
}
