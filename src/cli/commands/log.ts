import { text as textOf } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { loadConfig } from "../../config/index.ts";
import { ask, isAskingAsClient } from "../../daemon/index.ts";
import { printableLog } from "../../metrics/index.ts";
import { stateDir } from "../../relay/index.ts";
import type { BuildDetails } from "../../scheduler/index.ts";
import { type LogSlice, LogStore, omissionNotice } from "../../state/index.ts";
import { systemClock } from "../../time/index.ts";
import { buildArgument } from "../build-argument.ts";
import { queryOnlineOrOffline } from "../offline-query.ts";
import { type CommonOptions, printJson } from "../output.ts";

const POLL_MS = 200;
const RESTART_WAIT_MS = 10_000;
const SLICE_BYTES = 2 * 1024 ** 2;

interface Options extends CommonOptions {
  readonly follow?: boolean;
}

export async function log(argument: string, options: Options): Promise<void> {
  const build = buildArgument(argument);
  const details = await findBuild(build, options);
  if (!details && isAskingAsClient())
    throw new Error(`none of your builds is called "${build}". "builds" lists the finished ones`);
  if (!details && !build.includes("/"))
    throw new Error(`no build is called "${build}". "drover builds ${build}" lists similar ones`);
  // The history may have forgotten a build whose log is still there.
  const drvPath = details?.drvPath ?? build;
  const text = printableLog(readLog(drvPath, details, options));
  if (options.json) printJson({ drvPath, ...details, log: await textOf(text) });
  else await pipeline(text, process.stdout, { end: false });
}

/** To follow a step of a graph, it first waits until the scheduler has that step. */
async function findBuild(
  build: string,
  { config, follow }: Options,
): Promise<BuildDetails | undefined> {
  const first = (await queryOnlineOrOffline("build", build, config)).details;
  if (!follow || first?.state !== "waiting") return first;
  const since = systemClock.now();
  for (; ; await sleep(POLL_MS)) {
    const { details } = await queryOnlineOrOffline("build", first.drvPath, config);
    if (!details || (details.finishedAt ?? since) < since)
      throw new Error(`the graph of ${first.drvPath} has ended without building it`);
    if (details.state !== "waiting") return details;
  }
}

/** Without `follow`, it stops at the size that the log had at first. */
async function* readLog(
  drvPath: string,
  details: BuildDetails | undefined,
  { config, follow }: Options,
): AsyncGenerator<Buffer> {
  if (details?.state === "waiting") return;
  const startedAt = details?.spans[0]?.start;
  const read = sliceReader(drvPath, startedAt ?? 0, config);
  const first = await read(0);
  if (!first) throw new Error(`no log of ${drvPath} is kept. ${whyNoLog(details)}`);
  if (startedAt !== undefined && startedAt !== first.startedAt) {
    const date = new Date(first.startedAt).toLocaleString("sv");
    console.error(
      `drover: its latest build has no log here. This is the log of the one of ${date}`,
    );
  }
  for (let slice = first, offset = 0; ; ) {
    if (slice.start > offset) yield Buffer.from(omissionNotice(slice.start - offset));
    yield slice.bytes;
    // A successor fetches the log from the builder again, and may not have come this far yet.
    offset = Math.max(offset, slice.start + slice.bytes.length);
    if (follow ? slice.finished && offset >= slice.size : offset >= first.size) return;
    if (offset >= slice.size) await sleep(POLL_MS);
    let next = await read(offset);
    // During a restart, the log is out of reach for a moment.
    for (
      let waited = 0;
      follow &&
      !slice.finished &&
      next?.startedAt !== first.startedAt &&
      offset > 0 &&
      waited < RESTART_WAIT_MS;
      waited += POLL_MS
    ) {
      await sleep(POLL_MS);
      next = await read(offset);
    }
    if (next?.startedAt === first.startedAt) slice = next;
    // A build that ends without having run leaves no log.
    else if (offset === 0 && (await ask("build", drvPath))) return;
    else
      throw new Error(
        "the rest of the log is out of reach. Another scheduler has taken over, or a later " +
          "build has replaced the log",
      );
  }
}

/** Asks the scheduler, which alone has the end of a running build's log, or else reads the file. */
function sliceReader(
  drvPath: string,
  startedAt: number,
  config: string | undefined,
): (from: number) => Promise<LogSlice | undefined> {
  let store: LogStore | undefined;
  return async (from) => {
    const range = { from, maxBytes: SLICE_BYTES };
    const answer = await ask("log", { drvPath, startedAt, range });
    const { slice } = answer ?? {};
    if (answer) return slice && { ...slice, bytes: Buffer.from(slice.bytes, "base64") };
    store ??= openLogStore(config);
    return store.slice(drvPath, startedAt, range);
  };
}

function openLogStore(config: string | undefined): LogStore {
  const { maxSize } = loadConfig(config).logs;
  return new LogStore(stateDir(), () => maxSize);
}

function whyNoLog(details: BuildDetails | undefined): string {
  if (!details) return "Drover knows of no build of it";
  if (!details.machine) return "Its build never got to a machine";
  return "It may have had to make room within logs.maxSize, or be with another scheduler";
}
