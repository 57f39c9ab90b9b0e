import {
  dependenciesFirst,
  type PathData,
  type PathInfo,
  type StorePath,
  storeDirOf,
} from "../../nix/index.ts";
import type { Builder } from "../builders/builder.ts";
import type { Session } from "../builders/session-pool.ts";
import { newProbePath } from "../builders/store-probe.ts";
import type { Uploader } from "../builders/upload-sharing.ts";
import type { Build } from "../task/build-task.ts";
import { BuilderActivities } from "./builder-activities.ts";

/** Paths are claimed this much at a time, so that a build never waits for a small path stuck behind a huge one. */
const BATCH_BYTES = 4 * 1024 * 1024;

/** Makes the paths valid on the builder and pins them there. They must be closed under references. Returns the session's marker. */
export async function upload(
  build: Build,
  builder: Builder,
  session: Session,
  paths: readonly StorePath[],
): Promise<StorePath> {
  const { drvPath, home, substitute, signal } = build.request;
  const { store, secured } = session;
  const unsure = paths.filter((path) => !secured.has(path));
  if (unsure.length === 0 && session.marker) return session.marker;

  const uploader = builder.uploads.join();
  try {
    session.marker ??= newProbePath(storeDirOf(drvPath));
    let missing = without(unsure, await store.pin([...unsure, session.marker]));
    if (substitute && missing.length > 0) {
      missing = without(
        missing,
        await store.substitute(missing, new BuilderActivities(build.progress, drvPath)),
      );
    }
    if (missing.length > 0) {
      const infos = dependenciesFirst(await home.infos(missing, signal));
      await store.importPaths(unsent(build, uploader, infos, builder.uri), ({ path }) =>
        uploader.arrived(path),
      );
    }
    for (const path of unsure) secured.add(path);
    return session.marker;
  } finally {
    uploader.leave();
  }
}

/** Streams from home those paths that no other build delivers first. */
async function* unsent(
  build: Build,
  uploader: Uploader,
  infos: readonly PathInfo[],
  machine: string,
): AsyncGenerator<PathData> {
  const { progress, request } = build;
  let passed = 0;
  for (const batch of batches(infos)) {
    const mine = await uploader.claim(batch, request.signal);
    passed += batch.length;
    if (mine.length === 0) continue;
    if (!progress.progress) progress.copying([...mine, ...infos.slice(passed)], "to", machine);
    yield* progress.counted(request.home.export(mine, request.signal));
  }
}

function* batches(infos: readonly PathInfo[]): Generator<PathInfo[]> {
  let batch: PathInfo[] = [];
  let bytes = 0;
  for (const info of infos) {
    if (batch.length > 0 && bytes + info.narSize > BATCH_BYTES) {
      yield batch;
      [batch, bytes] = [[], 0];
    }
    batch.push(info);
    bytes += info.narSize;
  }
  yield batch;
}

function without(paths: readonly StorePath[], valid: ReadonlySet<StorePath>): StorePath[] {
  return paths.filter((path) => !valid.has(path));
}
