import {
  type BuildResult,
  type DerivationOutput,
  fixedContentAddress,
  matchesContentAddress,
  nameOf,
  outputPathName,
  type PathData,
  type PathInfo,
  type Realisation,
  type StorePath,
  storeDirOf,
  succeeded,
  totalNarSize,
} from "../../nix/index.ts";
import { MachineFault } from "../builders/fault.ts";
import { WORTH_AVOIDING_BYTES } from "../queue/placement.ts";
import { releaseForDownload } from "../task/deliver-outputs.ts";
import type { BuildExecutor, UploadedAttempt } from "./attempt.ts";
import { OutputSource } from "./output-source.ts";

interface Output extends Realisation {
  readonly declared: DerivationOutput;
}

/** Checks what the builder says of a successful build's outputs, and holds them there. */
export function withOutputCheck(
  next: BuildExecutor<UploadedAttempt>,
): BuildExecutor<UploadedAttempt> {
  return async (attempt) => {
    const source = new OutputSource(
      attempt,
      attempt.resumed?.since ?? attempt.settings.clock.now(),
    );
    const result = await next(attempt);
    if (!succeeded(result)) return result;
    const { task, builder, session } = attempt;
    const { spec, bytes, progress } = task;
    const { store } = session;
    // No dependent of a hook's build can take the slot over, so it is not kept for a round trip.
    if (spec.origin === "hook") releaseForDownload(attempt.grant);
    const located = spec.derivation.outputs.map((output) => locate(output, result, spec.drvPath));
    const paths = located.map(({ path }) => path);
    // Building has pinned only the paths that were known beforehand.
    if (located.some(({ declared }) => !declared.path)) await source.ask((on) => on.pin(paths));
    const infos = checkInfos(await source.ask((on) => on.pathInfos(paths)), located);
    for (const { path, narSize } of infos) {
      session.pinned.add(path);
      // A rebuild's copy is about to be deleted.
      if (narSize >= WORTH_AVOIDING_BYTES / 8 && !spec.mustRun)
        attempt.locations.note(path, builder.uri, true);
    }

    const fetch = (missing: readonly PathInfo[]): AsyncIterable<PathData> => {
      bytes.current = { done: 0, total: totalNarSize(missing) };
      const report = progress.copying(missing, "from", builder.uri);
      return report(bytes.count("downloaded", source.export(missing)));
    };
    const outputs = new Map(located.map(({ declared, ...built }) => [declared.name, built]));
    const { entry } = attempt.grant;
    const facts = { spec, entry, status: result.status, nixVersion: store.nixVersion };
    return { ...result, outputs, held: { ...facts, outputs, infos, export: fetch } };
  };
}

function locate(declared: DerivationOutput, result: BuildResult, drvPath: StorePath): Output {
  const reported = result.outputs.get(declared.name);
  const path = declared.path ?? reported?.path;
  if (!path) throw corrupt(`it did not say where output "${declared.name}" is`);
  const expected = declared.path
    ? !reported || reported.path === path
    : nameOf(path) === outputPathName(drvPath, declared.name);
  if (!expected || storeDirOf(path) !== storeDirOf(drvPath)) {
    throw corrupt(`it offered ${reported?.path}, which nobody asked for`);
  }
  return { declared, path, signatures: reported?.signatures ?? [] };
}

function checkInfos(infos: readonly PathInfo[], outputs: readonly Output[]): PathInfo[] {
  return outputs.map(({ path, declared }) => {
    const info = infos.find((candidate) => candidate.path === path);
    if (!info) throw corrupt(`it reported success but does not have ${path}`);
    if (!declared.path && !matchesContentAddress(info)) {
      throw corrupt(`${path} does not match its content address`);
    }
    // The hash does not cover references, so a builder could add any to a fixed output.
    if (fixedContentAddress(declared) && info.references.length > 0)
      throw corrupt(`the fixed output ${path} has references`);
    // With the derivation's own hash as `ca`, the import checks a fixed output by itself.
    return { ...info, ca: fixedContentAddress(declared) ?? info.ca };
  });
}

function corrupt(reason: string): MachineFault {
  return new MachineFault("corrupt", reason);
}
