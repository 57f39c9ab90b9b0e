import { Readable } from "node:stream";
import type { Store } from "../../nix/index.ts";
import {
  batchesOf,
  dependenciesFirst,
  type PathData,
  type PathInfo,
  type StorePath,
  storeDirOf,
  totalNarSize,
  unsignedPath,
} from "../../nix/index.ts";
import { copyPaths } from "../../stores/index.ts";
import type { UploadShare } from "../builders/upload-sharing.ts";
import { detachedPipesOf } from "../detached/detached-pipes.ts";
import type { CopyReport } from "../task/progress-reporter.ts";
import type { BuildExecutor, SessionAttempt, UploadedAttempt } from "./attempt.ts";
import { BuilderActivities } from "./builder-activities.ts";
import { copyParts } from "./copy-parts.ts";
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
      await send(attempt, share, dependenciesFirst(infos));
    }
    for (const path of paths) session.pinned.add(path);
  } finally {
    share.leave();
  }
}

async function send(
  attempt: SessionAttempt,
  share: UploadShare,
  infos: readonly PathInfo[],
): Promise<void> {
  const { task, builder, access, session, locations } = attempt;
  const { context, signal } = task;
  const source = {
    export: unsent(attempt, share, infos),
    verify: (info: PathInfo) => context.inputs.verify(info, signal),
  };
  const onCopied = ({ path }: PathInfo): void => share.arrived(path);
  for await (const { infos: part, via } of copyParts(attempt, "upload", infos, session.store)) {
    // Nothing of an encoded part arrives before its end, so it must not wait for others halfway.
    const claimed = via ? await share.claim(part, signal) : part;
    const isBulk = detachedPipesOf(session.store) && totalNarSize(claimed) > MAX_BYTES_AS_COMMANDS;
    const importPaths: Store["importPaths"] = (...args) =>
      isBulk
        ? access.copySessions.use(signal, ({ store }) => store.importPaths(...args))
        : session.store.importPaths(...args);
    if (claimed.length > 0)
      await copyPaths(source, { importPaths }, claimed, { signal, onCopied, via });
  }
  if (builder.link.usesDeltas) for (const info of infos) locations.noteBase(info, builder.uri);
}

/** Streams from the task's source those of `all` that no other build delivers first. */
function unsent(
  { task, builder }: SessionAttempt,
  share: UploadShare,
  all: readonly PathInfo[],
): (infos: readonly PathInfo[]) => AsyncGenerator<PathData> {
  const { context, bytes, progress, signal } = task;
  let report: CopyReport | undefined;
  return async function* (infos) {
    for (const batch of batchesOf(infos, BATCH_BYTES)) {
      const claimed = await share.claim(batch, signal);
      if (claimed.length === 0) continue;
      if (!report) {
        const expected = [...claimed, ...all.slice(all.indexOf(batch.at(-1) as PathInfo) + 1)];
        bytes.current = { done: 0, total: totalNarSize(expected) };
        report = progress.copying(expected, "to", builder.uri);
      }
      yield* report(bytes.count("uploaded", context.inputs.export(claimed, signal)));
    }
  };
}

function isUnverifiable({ ca, signatures }: PathInfo): boolean {
  return ca === "" && signatures.length === 0;
}

function without(paths: readonly StorePath[], known: ReadonlySet<StorePath>): StorePath[] {
  return paths.filter((path) => !known.has(path));
}
