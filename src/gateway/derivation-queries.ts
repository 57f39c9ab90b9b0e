import { DerivationHashes, missingDerivation, readBuildable } from "../graph/index.ts";
import {
  type DerivedPath,
  type MissingPaths,
  parseDerivedPath,
  queryMissing,
  type StorePath,
} from "../nix/index.ts";
import type { GatewaySession } from "./gateway-session.ts";

const NOTHING_MISSING: MissingPaths = {
  willBuild: [],
  willSubstitute: [],
  unknown: [],
  downloadSize: 0,
  narSize: 0,
};

/** Each output of a derivation, with its path if that is known. */
export async function outputMap(
  session: GatewaySession,
  drvPath: StorePath,
): Promise<Map<string, StorePath | undefined>> {
  if ((await session.valid([drvPath])).length === 0) throw missingDerivation(drvPath);
  const outputs = new Map<string, StorePath | undefined>();
  const hashes = new DerivationHashes(session.store);
  for (const { name, path } of readBuildable(session.store, drvPath).outputs) {
    const byPath = path ?? (await session.realisations.find(`${drvPath}!${name}`))?.path;
    const byHash = async (): Promise<StorePath | undefined> =>
      (await session.realisations.find(`${await hashes.of(drvPath)}!${name}`))?.path;
    outputs.set(name, byPath ?? (await byHash()));
  }
  return outputs;
}

/**
 * As in a stock store, a .drv that has not been sent is unknown, unless all its outputs are asked
 * for as `*`. That is how `nix flake check` asks, which would then report success without building
 * anything. Listing the others under `willBuild` too would make Nix remember them as invalid.
 */
export async function missingPaths(
  session: GatewaySession,
  targets: readonly DerivedPath[],
): Promise<MissingPaths> {
  const drvPaths = targets.flatMap(({ path, outputs }) => (outputs ? path : []));
  const sent = new Set(await session.valid(drvPaths));
  const asked: DerivedPath[] = [];
  for (const target of targets) {
    const { path, outputs } = target;
    if (!outputs || (sent.has(path) && !(await isRealised(session, target)))) asked.push(target);
  }
  const missing =
    asked.length > 0 ? await session.askSubstituters(queryMissing(asked)) : NOTHING_MISSING;
  const unsent = (isWanted: (outputs: DerivedPath["outputs"]) => boolean): StorePath[] =>
    targets.flatMap(({ path, outputs }) => (!sent.has(path) && isWanted(outputs) ? path : []));
  const willBuild = new Set(unsent((outputs) => outputs === "all"));
  for (const path of missing.willBuild) {
    const mayBeRealised = session.store.realisations.get(`${path}!out`) !== undefined;
    if (!mayBeRealised || !(await isRealised(session, parseDerivedPath(`${path}!*`))))
      willBuild.add(path);
  }
  const unknown = new Set([...missing.unknown, ...unsent(Array.isArray)]);
  return { ...missing, willBuild: [...willBuild], unknown: [...unknown] };
}

/** The store's Nix does not know the floating outputs that the gateway has recorded. */
async function isRealised(session: GatewaySession, target: DerivedPath): Promise<boolean> {
  const { path: drvPath, outputs = [] } = target;
  const all = (): string[] => readBuildable(session.store, drvPath).outputs.map(({ name }) => name);
  for (const name of outputs === "all" ? all() : outputs) {
    const path = session.store.realisations.get(`${drvPath}!${name}`);
    if (!path || (await session.valid([path])).length === 0) return false;
  }
  return true;
}
