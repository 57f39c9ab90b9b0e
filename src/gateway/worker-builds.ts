import type { GraphFollower, StepCounts, TargetResult } from "../graph/index.ts";
import {
  ActivityType,
  type BuildVerdict,
  type DerivedPath,
  encodeBuiltOutputs,
  encodeVerdict,
  type LogEvent,
  list,
  message,
  type Realisation,
  ResultType,
  str,
  u64,
  Verbosity,
} from "../nix/index.ts";
import { type BuildSubscriber, printable } from "../scheduler/index.ts";
import { failureAmong, floatingOutputs } from "./build-replies.ts";
import { checkBuilds } from "./check-builds.ts";
import type { GatewaySession } from "./gateway-session.ts";
import type { DerivationRequest } from "./shared-builds.ts";
import type { Dialect, WorkerConversation } from "./worker-conversation.ts";
import {
  ActivityStream,
  OWN_ACTIVITY,
  silentActivity,
  WorkerLogWriter,
} from "./worker-log-writer.ts";

/** Runs a BuildDerivation request, and returns its reply. */
export async function buildDerivation(
  conversation: WorkerConversation,
  request: DerivationRequest,
): Promise<Buffer> {
  const { session, dialect } = conversation;
  const stream = new ActivityStream(session.link);
  const writer = new WorkerLogWriter(stream, request.rejoin?.loggedBytes || undefined);
  // A client that joins during the download gets the log too, so the log has its own activity.
  writer.report(silentActivity(ActivityType.Build, [request.drvPath, "", 1, 1]));
  const subscriber: BuildSubscriber = {
    log: (bytes, position) => writer.log(bytes, position),
    report: (event) => stream.report(event),
  };
  try {
    const result = await session.build(request, subscriber, "with-log-tail");
    return encodeResult(
      dialect,
      result,
      floatingOutputs(session, request, result, dialect.realisationsByPath),
    );
  } finally {
    writer.flush();
    stream.stopAll();
  }
}

/** Runs a BuildPaths request, in which a failed build is an error. */
export async function buildPaths(
  { session }: WorkerConversation,
  targets: DerivedPath[],
  check = false,
): Promise<Buffer> {
  const failure = failureAmong(await followGraph(session, targets, check));
  if (failure) throw new Error(failure.message);
  return u64(1);
}

/** Runs a BuildPathsWithResults request, and returns its reply. */
export async function buildPathsWithResults(
  { session, dialect }: WorkerConversation,
  targets: DerivedPath[],
  check: boolean,
): Promise<Buffer> {
  const results = await followGraph(session, targets, check);
  return list(
    targets.filter(({ text }) => results.has(text)),
    ({ text }) => {
      const result = results.get(text) as TargetResult;
      const outputs = [...result.outputs].map(([id, path]): [string, Realisation] => {
        const unsigned = { path, signatures: [] };
        return [id, dialect.realisationsByPath ? unsigned : session.store.signed(id, unsigned)];
      });
      const said = result.message && `drover: ${printable(result.message)}`;
      return message(str(text), encodeResult(dialect, { ...result, message: said }, outputs));
    },
  );
}

function encodeResult(
  { minor, realisationsByPath }: Dialect,
  verdict: BuildVerdict,
  outputs: readonly [string, Realisation][],
): Buffer {
  return message(
    encodeVerdict(verdict, minor >= 37),
    encodeBuiltOutputs(outputs, realisationsByPath),
  );
}

export async function followGraph(
  session: GatewaySession,
  targets: readonly DerivedPath[],
  check: boolean,
  stream = new ActivityStream(session.link),
): Promise<Map<string, TargetResult>> {
  const follower = new WorkerFollower(stream);
  stream.report(silentActivity(ActivityType.Builds));
  try {
    return await (check
      ? checkBuilds(session, targets, follower)
      : session.buildGraph(targets, follower));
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
      log: (bytes, position) => writer.log(bytes, position),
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
