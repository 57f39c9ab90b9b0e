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
  if (json)
    printJson({ builds: entries.map((entry) => ({ name: buildName(entry.drvPath), ...entry })) });
  else console.log(table(headings, rows) || "No builds match.");
}
