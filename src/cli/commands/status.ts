import { setTimeout as sleep } from "node:timers/promises";
import { ask, rootsSchedulerHint } from "../../daemon/index.ts";
import type { GraphStatus } from "../../graph/index.ts";
import { describeNeeds } from "../../machines/index.ts";
import type { Status } from "../../metrics/index.ts";
import { socketPath } from "../../relay/index.ts";
import { describeOverloads, formatBytes, printable } from "../../scheduler/index.ts";
import { type CommonOptions, formatSeconds, paint, printJson, table } from "../output.ts";
import { readingColumns } from "../reading-columns.ts";

const WATCH_MS = 1000;
const MAX_QUEUED_ROWS = 20;
/** As for `systemctl status`. */
const NOT_RUNNING = 3;

export async function status({
  watch,
  json,
}: CommonOptions & { watch?: boolean }): Promise<number> {
  const absent =
    rootsSchedulerHint() ??
    `No scheduler is running at ${socketPath()}. The next build starts one, and so does ` +
      '"drover serve".';
  for (; ; await sleep(WATCH_MS)) {
    const answer = await ask("status", null);
    // A scheduler that has run since before an upgrade may know nothing of graphs.
    const report = answer && { ...answer, graphs: answer.graphs ?? [] };
    if (!report && (json || !watch)) console.error(absent);
    else if (report && json) printJson(report, watch ? 0 : 2);
    else show(report ? describe(report) : absent, watch);
    if (!watch) return report ? 0 : NOT_RUNNING;
  }
}

function show(text: string, watch: boolean | undefined): void {
  const { isTTY, rows } = process.stdout;
  if (watch && isTTY) {
    const fitting = text.split("\n").slice(0, (rows || Number.POSITIVE_INFINITY) - 1);
    console.clear();
    console.log(fitting.join("\n"));
  } else console.log(watch ? `${text}\n` : text);
}

function describe(report: Status): string {
  const { machines, graphs, builds, queue, clients, pools, problems, time } = report;
  const running = builds.filter(({ phase }) => phase !== "queue");
  const columns = readingColumns(machines);
  const sections = [
    ...problems.map(({ message }) => paint("red", printable(message))),
    table(
      ["MACHINE", "STATE", "SLOTS", "SYSTEMS", ...columns.headings, "NOTE"],
      machines.map(({ uri, state, load, slots, systems, reason, readings, overloads }) => [
        uri,
        state === "benched" ? "down" : state,
        `${load}/${slots}`,
        systems.join(","),
        ...columns.cells(readings),
        reason ?? describeOverloads(overloads),
      ]),
    ) || "No machines are known yet.",
    table(
      ["GRAPH", "CLIENT", "STATE", "FOR", "DONE", "RUNNING", "FAILED", "LONGEST PATH", "NOTE"],
      graphs.map((graph) => graphRow(graph, time)),
    ),
    table(
      ["BUILD", "MACHINE", "CLIENT", "PHASE", "FOR", "COPIED"],
      running.map(({ name, machine, client, phase, since, progress }) => [
        name,
        machine,
        client,
        phase,
        formatSeconds((time - since) / 1000),
        progress ? `${formatBytes(progress.done)} of ${formatBytes(progress.total)}` : "",
      ]),
    ) || "Nothing is running.",
    table(
      ["WAITING FOR", "QUEUED", "POSTPONED", "LONGEST"],
      queue.map((kind) => [
        describeNeeds(kind),
        kind.queued,
        kind.postponed,
        formatSeconds(kind.oldestWaitSeconds),
      ]),
    ) || "Nothing is waiting.",
    table(["QUEUED BUILD", "CLIENT", "FOR", "NOTE"], queuedRows(report)),
    table(
      ["CLIENT", "SHARES", "QUEUED", "RUNNING"],
      clients.some(({ name }) => name !== "local")
        ? clients.map((client) => [client.name, client.shares, client.queued, client.running])
        : [],
    ),
    table(
      ["POOL", "HAS", "WANTS", "MAX", "NOTE"],
      pools.map(({ name, instances, wanted, maxMachines, problem }) => [
        name,
        instances.length,
        wanted,
        maxMachines,
        problem,
      ]),
    ),
    table(
      ["INSTANCE", "POOL", "STATE", "FOR", "TYPE", "NOTE"],
      pools.flatMap(({ name, instances }) =>
        instances.map(({ id, state, since, type, note }) => [
          id,
          name,
          state,
          formatSeconds((time - since) / 1000),
          type,
          note,
        ]),
      ),
    ),
  ];
  return sections.filter(Boolean).join("\n\n");
}

/** Bumped builds come first, and then the oldest. */
function queuedRows({ builds, time }: Status): string[][] {
  const queued = builds
    .filter(({ phase }) => phase === "queue")
    .sort((a, b) => Number(b.bumped) - Number(a.bumped) || a.since - b.since);
  const rows = queued
    .slice(0, MAX_QUEUED_ROWS)
    .map(({ name, client, since, bumped }) => [
      name,
      client,
      formatSeconds((time - since) / 1000),
      bumped ? "bumped" : "",
    ]);
  const more = queued.length - rows.length;
  return more > 0 ? [...rows, [`and ${more} more`]] : rows;
}

function graphRow(graph: GraphStatus, time: number): (string | number)[] {
  const { name, client, state, startedAt, followers, steps, longestPathSteps } = graph;
  const path =
    `~${formatSeconds(graph.longestPathSeconds)}, ` +
    `${longestPathSteps} ${longestPathSteps === 1 ? "step" : "steps"}`;
  const planned = state !== "planning";
  return [
    name,
    client,
    state,
    formatSeconds((time - startedAt) / 1000),
    planned ? `${steps.done}/${steps.total}` : "",
    steps.running,
    steps.failed,
    planned && longestPathSteps > 0 ? path : "",
    followers === 0 ? "no client connected" : followers > 1 ? `${followers} clients connected` : "",
  ];
}
