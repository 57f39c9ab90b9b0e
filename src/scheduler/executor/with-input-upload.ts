import { Readable } from "node:stream";
import {
  type PathData,
  type PathInfo,
  type StorePath,
  storeDirOf,
  totalNarSize,
  unsignedPath,
} from "../../nix/index.ts";
import { copyPaths, type Session } from "../../stores/index.ts";
import type { UploadShare } from "../builders/upload-sharing.ts";
import { detachedPipesOf } from "../detached/detached-pipes.ts";
import type { CopyReport } from "../task/progress-reporter.ts";
import type { BuildExecutor, SessionAttempt, UploadedAttempt } from "./attempt.ts";
import { BuilderActivities } from "./builder-activities.ts";
import { planUpload } from "./untrusted.ts";

/** Paths are claimed this much at a time, so no build waits for a small path behind a huge one. */
const BATCH_BYTES = 4 * 1024 * 1024;

/** A detached session takes its input as shell commands, which bash reads a byte at a time. */
const MAX_BYTES_AS_COMMANDS = 16 * 1024;

/** Makes the inputs valid on the builder, and pins them there with the session's probe path. */
export function withInputUpload(
  next: BuildExecutor<UploadedAttempt>,
): BuildExecutor<SessionAttempt> {
  return async (attempt) => {
    const { task, session, storeProbePath, trust } = attempt;
    const { paths, buildFrom } = await planUpload(task, trust);
    const unpinned = without([...paths, storeProbePath], session.pinned);
    if (unpinned.length > 0) await upload(attempt, unpinned);
    task.bytes.totals.spared += Math.max(0, task.inputBytes - (task.bytes.current?.done ?? 0));
    return next({ ...attempt, buildFrom });
  };
}

async function upload(attempt: SessionAttempt, paths: readonly StorePath[]): Promise<void> {
  const { task, builder, session, storeProbePath } = attempt;
  const { spec, context, signal } = task;
  const { store } = session;
  const share = builder.uploads.join();
  try {
    let missing = without(paths, (await store.pin(paths)).add(storeProbePath));
    if (spec.substitute && missing.length > 0) {
      const activities = new BuilderActivities(task.progress, spec.drvPath);
      missing = without(missing, await store.substitute(missing, activities));
    }
    if (missing.length > 0) {
      const infos = await context.inputs.infos(missing, signal);
      // A builder refuses a path only after it has been sent, so a small one finds that out first.
      if (
        attempt.trust === "any-path" &&
        totalNarSize(infos.filter(isUnverifiable)) > BATCH_BYTES
      ) {
        await store.importPaths(Readable.from([unsignedPath(storeDirOf(spec.drvPath))]));
      }
      const source = {
        export: (ordered: readonly PathInfo[]) => unsent(attempt, share, ordered),
        verify: (info: PathInfo) => context.inputs.verify(info, signal),
      };
      const onCopied = ({ path }: PathInfo): void => share.arrived(path);
      const copy = (to: Session): Promise<void> =>
        copyPaths(source, to.store, infos, { signal, onCopied });
      const isBulk = detachedPipesOf(store) && totalNarSize(infos) > MAX_BYTES_AS_COMMANDS;
      await (isBulk ? attempt.access.copySessions.use(signal, copy) : copy(session));
    }
    for (const path of paths) session.pinned.add(path);
  } finally {
    share.leave();
  }
}

/** Streams from the task's source those paths that no other build delivers first. */
async function* unsent(
  { task, builder }: SessionAttempt,
  share: UploadShare,
  infos: readonly PathInfo[],
): AsyncGenerator<PathData> {
  const { context, bytes, progress, signal } = task;
  let report: CopyReport | undefined;
  let passed = 0;
  for (const batch of batches(infos)) {
    const claimed = await share.claim(batch, signal);
    passed += batch.length;
    if (claimed.length === 0) continue;
    if (!report) {
      const expected = [...claimed, ...infos.slice(passed)];
      bytes.current = { done: 0, total: totalNarSize(expected) };
      report = progress.copying(expected, "to", builder.uri);
    }
    yield* report(bytes.count("uploaded", context.inputs.export(claimed, signal)));
  }
}

function* batches(infos: readonly PathInfo[]): Generator<PathInfo[]> {
  let batch: PathInfo[] = [];
  let bytes = 0;
  for (const info of infos) {
    if (batch.length > 0 && bytes + info.narSize > BATCH_BYTES) {
      yield batch;
      batch = [];
      bytes = 0;
    }
    batch.push(info);
    bytes += info.narSize;
  }
  yield batch;
}

function isUnverifiable({ ca, signatures }: PathInfo): boolean {
  return ca === "" && signatures.length === 0;
}

function without(paths: readonly StorePath[], known: ReadonlySet<StorePath>): StorePath[] {
  return paths.filter((path) => !known.has(path));
}
