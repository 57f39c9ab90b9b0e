import { missingDerivation, readBuildable } from "../graph/index.ts";
import { type DerivedPath, type MissingPaths, queryMissing, type StorePath } from "../nix/index.ts";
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
  for (const { name, path } of readBuildable(session.store, drvPath).outputs) {
    outputs.set(name, path ?? (await realisationOf(session, `${drvPath}!${name}`)));
  }
  return outputs;
}

export async function realisationOf(
  session: GatewaySession,
  id: string,
): Promise<StorePath | undefined> {
  const path = session.store.realisations.get(id);
  return path && (await session.valid([path]))[0];
}

/**
 * A .drv that has not been sent is listed as one to build. A stock store lists it as unknown, and
 * `nix flake check` then reports success without building anything.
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
  const missing = asked.length > 0 ? await session.ask(queryMissing(asked)) : NOTHING_MISSING;
  const unsent = new Set(drvPaths.filter((path) => !sent.has(path)));
  return { ...missing, willBuild: [...missing.willBuild, ...unsent] };
}

/** The store's Nix does not know the floating outputs that the gateway has recorded. */
async function isRealised(session: GatewaySession, target: DerivedPath): Promise<boolean> {
  const { path: drvPath, outputs = [] } = target;
  const all = (): string[] => readBuildable(session.store, drvPath).outputs.map(({ name }) => name);
  for (const name of outputs === "all" ? all() : outputs) {
    if (!(await realisationOf(session, `${drvPath}!${name}`))) return false;
  }
  return true;
}
