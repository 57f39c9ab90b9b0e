import type { GraphFollower, StepCounts, TargetResult } from "../graph/index.ts";
import {
  ActivityType,
  type BuildOptions,
  type DerivedPath,
  encodeBuiltOutputs,
  encodeRealisations,
  encodeVerdict,
  type LogEvent,
  list,
  message,
  ResultType,
  str,
  succeeded,
  Verbosity,
} from "../nix/index.ts";
import { type BuildSubscriber, CancelledByOperator, printable } from "../scheduler/index.ts";
import type { GatewaySession } from "./gateway-session.ts";
import type { DerivationRequest } from "./shared-builds.ts";
import {
  ActivityStream,
  OWN_ACTIVITY,
  silentActivity,
  WorkerLogWriter,
} from "./worker-log-writer.ts";

/** Runs a BuildDerivation request, and returns its reply. */
export async function buildDerivation(
  session: GatewaySession,
  request: DerivationRequest & { limits: BuildOptions },
): Promise<Buffer> {
  const stream = new ActivityStream(session.relay);
  const writer = new WorkerLogWriter(stream);
  // A client that joins during the download gets the log too, so the log has its own activity.
  writer.report(silentActivity(ActivityType.Build, [request.drvPath, "", 1, 1]));
  const subscriber: BuildSubscriber = {
    log: (bytes) => writer.log(bytes),
    report: (event) => stream.report(event),
  };
  try {
    const result = await session.build(request, subscriber, "with-log-tail");
    return message(encodeVerdict(result), encodeBuiltOutputs(request.derivation, result));
  } finally {
    writer.flush();
    stream.stopAll();
  }
}

/** Runs a BuildPaths request, in which a failed build is an error. */
export async function buildPaths(session: GatewaySession, targets: DerivedPath[]): Promise<void> {
  const failed = (await followGraph(session, targets)).filter((result) => !succeeded(result));
  const [first] = failed;
  const more = failed.length > 1 ? `\n${failed.length - 1} more targets were not built` : "";
  if (first) throw new Error(first.message + more);
}

/** Runs a BuildPathsWithResults request, and returns its reply. */
export async function buildPathsWithResults(
  session: GatewaySession,
  targets: DerivedPath[],
): Promise<Buffer> {
  return list(await followGraph(session, targets), ({ text, status, outputs, ...result }) =>
    message(
      str(text),
      encodeVerdict({ status, message: result.message && `drover: ${printable(result.message)}` }),
      encodeRealisations([...outputs].map(([id, path]) => [id, session.store.signed(id, path)])),
    ),
  );
}

async function followGraph(
  session: GatewaySession,
  targets: readonly DerivedPath[],
): Promise<(TargetResult & { text: string })[]> {
  const stream = new ActivityStream(session.relay);
  stream.report(silentActivity(ActivityType.Builds));
  try {
    const results = await session.buildGraph(targets, new WorkerFollower(stream));
    return targets.map(({ text }) => ({ text, ...(results.get(text) as TargetResult) }));
  } catch (error) {
    throw error instanceof CancelledByOperator ? new Error(`the graph ${error.message}`) : error;
  } finally {
    stream.stopAll();
  }
}

/** Shows a graph in Nix's own progress bar. */
class WorkerFollower implements GraphFollower {
  #shown = "";

  constructor(readonly stream: ActivityStream) {}

  report(event: LogEvent): void {
    this.stream.report(event);
  }

  progress({ done, total, running, failed }: StepCounts): void {
    const fields = [done, total - failed, running, failed];
    if (this.#shown === fields.join()) return;
    this.#shown = fields.join();
    this.report({ action: "result", id: OWN_ACTIVITY, type: ResultType.Progress, fields });
  }

  subscriber(): BuildSubscriber {
    const writer = new WorkerLogWriter(this.stream);
    return {
      log: (bytes) => writer.log(bytes),
      report: (event) => void (isOrdinaryWait(event) || writer.report(event)),
    };
  }
}

/** Most steps of a graph wait for a slot. Showing each would hide those that are running. */
function isOrdinaryWait(event: LogEvent): boolean {
  return (
    event.action === "start" && event.type === ActivityType.Waiting && event.level > Verbosity.Info
  );
}
