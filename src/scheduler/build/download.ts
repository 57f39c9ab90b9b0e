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
} from "../../nix/index.ts";
import type { Builder } from "../farm/builder.ts";
import { MachineFault } from "../farm/fault.ts";
import type { Session } from "../farm/sessions.ts";
import { WORTH_AVOIDING_BYTES } from "../queue/placement.ts";
import type { Job } from "../request.ts";
import type { Build } from "./build.ts";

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
  const floating = outputs.filter(({ declared }) => !declared.path);
  // Building pinned only the paths that were known beforehand.
  if (floating.length > 0) await session.store.pin(paths);
  const infos = vet(await session.store.pathInfos(paths), outputs, job.inputs);
  for (const { path, narSize } of infos) {
    session.secured.add(path);
    if (narSize >= WORTH_AVOIDING_BYTES / 8) builder.hint(path, true);
  }

  await home.sessions.use(signal, async ({ store }) => {
    const present = await store.pin(paths);
    const wanted = dependenciesFirst(infos.filter(({ path }) => !present.has(path)));
    if (wanted.length > 0) {
      build.narrator.copying(wanted, "from", builder.uri);
      unlockOutputs?.(job.derivation);
      const nars = build.narrator.counted(session.store.exportPaths(wanted));
      await store.importPaths(nars, (info) => home.remember(info)).catch(blameMismatch);
    }
    for (const output of inTransit ? [] : floating)
      await store.registerRealisation(drvPath, job.derivation, output.declared.name, output);
  });
  return new Map(outputs.map((output) => [output.declared.name, output]));
}

function locate(declared: DerivationOutput, result: BuildResult, drvPath: StorePath): Output {
  const reported = result.outputs.get(declared.name);
  const path = declared.path ?? reported?.path;
  if (!path) throw corrupt(`it did not say where output "${declared.name}" is`);
  const name = nameOf(drvPath).replace(/\.drv$/, declared.name === "out" ? "" : `-${declared.name}`);
  const expected = declared.path ? !reported || reported.path === path : nameOf(path) === name;
  if (!expected || storeDirOf(path) !== storeDirOf(drvPath)) {
    throw corrupt(`it offered ${reported?.path}, which nobody asked for`);
  }
  return { declared, path, signatures: reported?.signatures ?? [] };
}

function vet(infos: readonly PathInfo[], outputs: readonly Output[], inputs: readonly StorePath[]): PathInfo[] {
  const reachable = new Set([...inputs, ...outputs.map(({ path }) => path)]);
  return outputs.map(({ path, declared }) => {
    const info = infos.find((candidate) => candidate.path === path);
    if (!info) throw corrupt(`it reported success but does not have ${path}`);
    const stray = info.references.find((reference) => !reachable.has(reference));
    if (stray) throw corrupt(`${path} refers to ${stray}, which nobody asked for`);
    if (!declared.path && !matchesContentAddress(info)) throw corrupt(`${path} does not match its content address`);
    // With the derivation's own hash as `ca`, the import checks a fixed output whatever the builder claims.
    return { ...info, ca: fixedContentAddress(declared) ?? info.ca };
  });
}

function blameMismatch(error: Error): never {
  throw error instanceof StoreError && MISMATCH.test(error.message) ? corrupt(error.message) : error;
}

function corrupt(reason: string): MachineFault {
  return new MachineFault("corrupt", reason);
}
