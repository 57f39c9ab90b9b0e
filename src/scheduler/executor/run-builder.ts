import { type BuildOptions, type BuildResult, succeeded, WorkerStore } from "../../nix/index.ts";
import { LimitError } from "./limits.ts";
import { BuildMonitor } from "./with-monitoring.ts";
import type { Attempt } from "./with-session.ts";

const KEPT = "The failed build directory was kept on the remote builder due to `--keep-failed`.";
const NOT_KEPT =
  "--keep-failed has no effect there: over ssh-ng:// it needs a shell on the builder. Use ssh://.";

/** Has the builder run the derivation, within its limits. Throws a `MachineFault` if it hangs and another machine is up. */
export async function runBuilder(
  attempt: Attempt,
  from: "request" | "drv-file",
): Promise<BuildResult> {
  const { build, job, builder, session } = attempt;
  const { drvPath, options } = build.request;
  const { store } = session;
  const told = await tellOptions(attempt, options);
  const monitor = new BuildMonitor(attempt, told);
  const order = { drvPath, derivation: job.derivation, options, log: monitor };
  build.progress.building(builder.uri);
  build.marker = session.marker;
  // An upload of one of these paths would wait on its lock, and look stalled.
  const reservation = builder.uploads.reserve(
    job.derivation.outputs.flatMap(({ path }) => path ?? []),
  );
  try {
    const fromFile = from === "drv-file" && store instanceof WorkerStore;
    const result = await (fromFile ? store.buildFromStore(order) : store.build(order));
    if (succeeded(result) || !options.keepFailed) return result;
    return { ...result, message: `${result.message}\n${told ? KEPT : NOT_KEPT}` };
  } catch (error) {
    if (error instanceof LimitError)
      return { status: error.status, message: error.message, outputs: new Map() };
    builder.noteBrokenOff(drvPath);
    throw error;
  } finally {
    monitor.close();
    reservation.leave();
    build.marker = undefined;
  }
}

/**
 * Gives the builder the options that only it can apply, and says whether it has them. The worker protocol sets them
 * together with `cores`, `max-jobs` and `substitute`, so there it is done only if the builder's own values are known.
 */
async function tellOptions(
  { access, session: { store } }: Attempt,
  options: BuildOptions,
): Promise<boolean> {
  if (!(store instanceof WorkerStore)) return true;
  if (!options.keepFailed && options.maxSilentSeconds === 0 && !store.optionsChanged) return true;
  const own = await access.nixConfig();
  if (!own) return false;
  const silenceLimits = [options.maxSilentSeconds, Number(own["max-silent-time"])].filter(
    (seconds) => seconds > 0,
  );
  await store.setOptions({
    ...own,
    ...(options.keepFailed && { "keep-failed": "true" }),
    ...(silenceLimits.length > 0 && { "max-silent-time": String(Math.min(...silenceLimits)) }),
  });
  return true;
}
