import type { GraphDetails } from "../../graph/index.ts";
import { formatDollars } from "../../provisioner/index.ts";
import { buildName, PHASES, shortReason } from "../../scheduler/index.ts";
import type { HistoryFilter } from "../../state/index.ts";
import { queryOnlineOrOffline } from "../offline-query.ts";
import { type CommonOptions, formatSeconds, printJson, table } from "../output.ts";

type Options = Omit<HistoryFilter, "name"> & CommonOptions;

export async function builds(
  name: string | undefined,
  { config, json, ...filter }: Options,
): Promise<void> {
  const entries = await queryOnlineOrOffline("builds", { ...filter, name }, config);
  const ofGraphs = { ...filter, name, withDetails: true };
  // A scheduler that has run since before an upgrade refuses this request.
  const graphEntries = await queryOnlineOrOffline("graphs", ofGraphs, config).catch(() => []);
  const graphs = graphEntries.map(({ details }) => details as GraphDetails);
  const hasCosts = entries.some(({ cost }) => typeof cost === "number");
  const rows = entries.map(
    ({ finishedAt, drvPath, result, machine, client, attempts, seconds, cost, message }) => [
      new Date(finishedAt).toLocaleString("sv"),
      buildName(drvPath),
      result,
      machine ?? "",
      client,
      attempts,
      ...PHASES.map((phase) => formatSeconds(seconds[phase])),
      ...(hasCosts ? [typeof cost === "number" ? formatDollars(cost) : ""] : []),
      shortReason(message),
    ],
  );
  const headings = [
    "FINISHED",
    "BUILD",
    "RESULT",
    "MACHINE",
    "CLIENT",
    "ATTEMPTS",
    ...PHASES.map((phase) => phase.toUpperCase()),
    ...(hasCosts ? ["COST"] : []),
    "REASON",
  ];
  const named = entries.map((entry) => ({ name: buildName(entry.drvPath), ...entry }));
  if (json) return printJson({ builds: named, graphs });
  const tables = [table(headings, rows), graphTable(graphs)];
  console.log(tables.filter(Boolean).join("\n\n") || "No builds match.");
}

function graphTable(graphs: readonly GraphDetails[]): string {
  const rows = graphs.map((graph) => {
    const { name, client, result, steps, startedAt, finishedAt = startedAt } = graph;
    const [cause] = graph.failures;
    return [
      new Date(finishedAt).toLocaleString("sv"),
      name,
      result,
      client,
      `${steps.done}/${steps.total}`,
      formatSeconds((finishedAt - startedAt) / 1000),
      cause ? `${cause.name}: ${cause.message}` : shortReason(graph.message ?? ""),
    ];
  });
  return table(["FINISHED", "GRAPH", "RESULT", "CLIENT", "DONE", "TOOK", "REASON"], rows);
}
