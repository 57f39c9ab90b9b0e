import { type GraphFollower, readBuildable, type TargetResult } from "../graph/index.ts";
import {
  type BuildVerdict,
  type DerivedPath,
  parseDerivedPath,
  type StorePath,
  succeeded,
} from "../nix/index.ts";
import { outputMap } from "./derivation-queries.ts";
import type { GatewaySession } from "./gateway-session.ts";

const MAX_NAMED_FILES = 10;

/** Answers `--rebuild` and `--check`: builds each target again on another machine, and compares. */
export async function checkBuilds(
  session: GatewaySession,
  targets: readonly DerivedPath[],
  follower: GraphFollower,
): Promise<Map<string, TargetResult>> {
  const drvPaths = new Set(targets.flatMap(({ path, outputs }) => (outputs ? path : [])));
  for (const drvPath of drvPaths) {
    const paths = [...(await outputMap(session, drvPath)).values()];
    if ((await session.valid(paths.filter((path) => path !== undefined))).length < paths.length)
      throw new Error(`some outputs of '${drvPath}' are not valid, so checking is not possible`);
  }
  // A target that was substituted has none of its inputs in the store.
  const inputs = [...drvPaths].flatMap((drvPath) =>
    [...readBuildable(session.store, drvPath).inputDerivations].map(([path, names]) =>
      parseDerivedPath(`${path}!${names}`),
    ),
  );
  const results = await session.buildGraph([...targets, ...inputs], follower);
  const failure = [...results.values()].find((result) => !succeeded(result));
  if (failure) throw new Error(failure.message);
  const check = async (drvPath: StorePath): Promise<void> => {
    const verdict = await verdictOn(session, drvPath, follower);
    for (const { path, text } of targets)
      if (path === drvPath)
        results.set(text, { ...(results.get(text) as TargetResult), ...verdict });
  };
  await Promise.all([...drvPaths].map(check));
  return results;
}

async function verdictOn(
  { deps, cancelled }: GatewaySession,
  drvPath: StorePath,
  follower: GraphFollower,
): Promise<BuildVerdict> {
  const { verdict, reason, outputs } = await deps.reproduce(
    drvPath,
    cancelled,
    follower.subscriber(),
  );
  if (verdict === "same") return { status: "Built", message: "" };
  if (verdict === "inconclusive")
    return { status: "MiscFailure", message: `cannot check '${drvPath}': ${reason}` };
  const differences = outputs.flatMap(({ path, firstHash, secondHash, files }) => {
    const named = files
      .slice(0, MAX_NAMED_FILES)
      .map((file) => `\n  ${file.path} (${file.change})`);
    return firstHash === secondHash ? [] : `output '${path}' differs${named.join("")}`;
  });
  const what = differences.join("\n") || "its references differ";
  return {
    status: "NotDeterministic",
    message: `derivation '${drvPath}' may not be deterministic: ${what}`,
  };
}
