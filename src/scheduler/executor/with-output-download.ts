import {
  type BuildResult,
  type DerivationOutput,
  dependenciesFirst,
  fixedContentAddress,
  matchesContentAddress,
  nameOf,
  type PathInfo,
  type Realisation,
  StoreError,
  type StorePath,
  storeDirOf,
  type WorkerStore,
} from "../../nix/index.ts";
import type { Builder } from "../builders/builder.ts";
import { MachineFault } from "../builders/fault.ts";
import type { Session } from "../builders/session-pool.ts";
import { WORTH_AVOIDING_BYTES } from "../queue/placement.ts";
import type { Job } from "../task/build-spec.ts";
import type { Build } from "../task/build-task.ts";

/** How the home store turns down contents that are not what the builder said. */
const MISMATCH = /(hash|size) mismatch importing/;

interface Output extends Realisation {
  readonly declared: DerivationOutput;
}

/** Brings a finished build's outputs home, and nothing else that the builder might offer. Returns them by name. */
export async function download(
  build: Build,
  job: Job,
  builder: Builder,
  session: Session,
  result: BuildResult,
): Promise<Map<string, Realisation>> {
  const { drvPath, home, signal, unlockOutputs, inTransit } = build.request;
  const outputs = job.derivation.outputs.map((declared) => locate(declared, result, drvPath));
  const paths = outputs.map(({ path }) => path);
  // Building pinned only the paths that were known beforehand.
  if (outputs.some(({ declared }) => !declared.path)) await session.store.pin(paths);
  const infos = vet(await session.store.pathInfos(paths), outputs);
  for (const { path, narSize } of infos) {
    session.secured.add(path);
    if (narSize >= WORTH_AVOIDING_BYTES / 8) builder.hint(path, true);
  }

  await home.receive(job.derivation, signal, async (store) => {
    const unrecorded = inTransit ? [] : await unrecordedOutputs(store, drvPath, job, outputs);
    const roots = outputs.filter(
      (output) => inTransit || output.declared.path || unrecorded.includes(output),
    );
    const needed = closureAmong(infos, roots);
    const strays = strayReferences(needed, new Set([...job.inputs, ...paths]));
    const present = await store.pin([...needed.map(({ path }) => path), ...strays.keys()]);
    for (const [stray, referrer] of strays) {
      if (!present.has(stray))
        throw corrupt(`${referrer} refers to ${stray}, which nobody asked for`);
    }
    const missing = dependenciesFirst(needed.filter(({ path }) => !present.has(path)));
    if (missing.length > 0) {
      build.progress.copying(missing, "from", builder.uri);
      unlockOutputs?.(job.derivation);
      const nars = build.progress.counted(session.store.exportPaths(missing));
      await store.importPaths(nars, (info) => home.remember(info)).catch(blameMismatch);
    }
    for (const output of unrecorded)
      await store.registerRealisation(drvPath, job.derivation, output.declared.name, output);
  });
  return new Map(outputs.map((output) => [output.declared.name, output]));
}

/** The floating outputs that are wanted and that the store has no valid path for. Another builder may have made the others. */
async function unrecordedOutputs(
  store: WorkerStore,
  drvPath: StorePath,
  { derivation, wantedOutputs }: Job,
  outputs: readonly Output[],
): Promise<Output[]> {
  const unrecorded: Output[] = [];
  for (const output of outputs) {
    const { name, path } = output.declared;
    if (path || wantedOutputs?.includes(name) === false) continue;
    const recorded = await store.realisedPath(drvPath, derivation, name);
    if (!recorded || (await store.validPaths([recorded])).size === 0) unrecorded.push(output);
  }
  return unrecorded;
}

/** The given outputs, with the other outputs that they refer to. */
function closureAmong(infos: readonly PathInfo[], roots: readonly Output[]): PathInfo[] {
  const reached = new Set(roots.map(({ path }) => path));
  for (const path of reached) {
    for (const reference of infos.find((info) => info.path === path)?.references ?? [])
      reached.add(reference);
  }
  return infos.filter(({ path }) => reached.has(path));
}

/**
 * References to other paths than the expected ones, each with the output that has it. An honest builder makes them if
 * its copy of an input refers to more than the client's does. They are never fetched.
 */
function strayReferences(
  infos: readonly PathInfo[],
  expected: ReadonlySet<StorePath>,
): Map<StorePath, StorePath> {
  return new Map(
    infos.flatMap(({ path, references }) =>
      references
        .filter((reference) => !expected.has(reference))
        .map((stray) => [stray, path] as const),
    ),
  );
}

function locate(declared: DerivationOutput, result: BuildResult, drvPath: StorePath): Output {
  const reported = result.outputs.get(declared.name);
  const path = declared.path ?? reported?.path;
  if (!path) throw corrupt(`it did not say where output "${declared.name}" is`);
  const name = nameOf(drvPath).replace(
    /\.drv$/,
    declared.name === "out" ? "" : `-${declared.name}`,
  );
  const expected = declared.path ? !reported || reported.path === path : nameOf(path) === name;
  if (!expected || storeDirOf(path) !== storeDirOf(drvPath)) {
    throw corrupt(`it offered ${reported?.path}, which nobody asked for`);
  }
  return { declared, path, signatures: reported?.signatures ?? [] };
}

function vet(infos: readonly PathInfo[], outputs: readonly Output[]): PathInfo[] {
  return outputs.map(({ path, declared }) => {
    const info = infos.find((candidate) => candidate.path === path);
    if (!info) throw corrupt(`it reported success but does not have ${path}`);
    if (!declared.path && !matchesContentAddress(info))
      throw corrupt(`${path} does not match its content address`);
    // With the derivation's own hash as `ca`, the import checks a fixed output whatever the builder claims.
    return { ...info, ca: fixedContentAddress(declared) ?? info.ca };
  });
}

function blameMismatch(error: Error): never {
  throw error instanceof StoreError && MISMATCH.test(error.message)
    ? corrupt(error.message)
    : error;
}

function corrupt(reason: string): MachineFault {
  return new MachineFault("corrupt", reason);
}
