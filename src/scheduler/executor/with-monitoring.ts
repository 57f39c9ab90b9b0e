import { randomUUID } from "node:crypto";
import { formatRejoin, isGateway, REJOIN_OPTION, succeeded } from "../../nix/index.ts";
import type { BuildExecutor, MonitoredAttempt, UploadedAttempt } from "./attempt.ts";
import { BuildMonitor } from "./build-monitor.ts";
import { LimitError } from "./limits.ts";

const KEPT = "The failed build directory was kept on the remote builder due to `--keep-failed`.";
const NOT_KEPT =
  "--keep-failed has no effect there: over ssh-ng:// it needs a shell on the builder. Use ssh://.";

const REJOIN_TOKEN = randomUUID();

/** Passes the log on, enforces the limits, and leaves a builder on which the build hangs. */
export function withMonitoring(
  next: BuildExecutor<MonitoredAttempt>,
): BuildExecutor<UploadedAttempt> {
  return async (attempt) => {
    const { drvPath, limits } = attempt.task.spec;
    const told = await sendOptions(attempt);
    const { connection } = attempt.session.store;
    const log = new BuildMonitor(attempt, told);
    try {
      const result = await next({ ...attempt, log });
      attempt.builder.noteEnded(drvPath);
      if (succeeded(result) || !limits.keepFailed) return result;
      return { ...result, message: `${result.message}\n${told ? KEPT : NOT_KEPT}` };
    } catch (error) {
      if (error instanceof LimitError) {
        return { status: error.status, message: error.message, outputs: new Map() };
      }
      const lost = !connection.open && !attempt.task.signal.aborted;
      if (lost) attempt.builder.noteBrokenOff(drvPath);
      throw error;
    } finally {
      connection.farewell = undefined;
      log.close();
    }
  };
}

/**
 * Gives the builder the options that only it can apply, and says whether it has them. The worker
 * protocol sets them together with `cores`, `max-jobs` and `substitute`, so there it is done only
 * if the builder's own values for those are known.
 */
async function sendOptions(attempt: UploadedAttempt): Promise<boolean> {
  const { task, access, session } = attempt;
  const { store } = session;
  const { keepFailed, maxSilentSeconds } = task.spec.limits;
  if (!store.setOptions || attempt.replayed) return true;
  if (isGateway(store) && attempt.settings.detach) {
    await offerToRejoin(attempt);
    return !keepFailed && maxSilentSeconds === 0;
  }
  const { mustRun } = task.spec;
  if (!mustRun && !keepFailed && maxSilentSeconds === 0 && !store.optionsChanged) return true;
  // Such a build must not substitute, even if that costs the builder its own `cores`.
  const own = (await access.nixConfig()) ?? (mustRun ? { "max-jobs": "1" } : undefined);
  if (!own) return false;
  const silences = [maxSilentSeconds, Number(own["max-silent-time"])].filter((limit) => limit > 0);
  const settings = {
    ...own,
    ...(keepFailed && { "keep-failed": "true" }),
    ...(silences.length > 0 && { "max-silent-time": String(Math.min(...silences)) }),
    ...(mustRun && { substitute: "false" }),
  };
  await store.setOptions(settings, mustRun ? { "post-build-hook": "", builders: "" } : {});
  return true;
}

async function offerToRejoin({ session: { store }, resumed }: UploadedAttempt): Promise<void> {
  const rejoin = formatRejoin({ token: REJOIN_TOKEN, loggedBytes: resumed?.loggedBytes ?? 0 });
  if (resumed || !store.optionsChanged) await store.setOptions?.({}, { [REJOIN_OPTION]: rejoin });
  if (resumed) store.connection.reusable = false;
  store.connection.farewell = Buffer.alloc(1);
}
