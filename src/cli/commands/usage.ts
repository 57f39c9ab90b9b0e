import { systemClock } from "../../time/index.ts";
import { queryOnlineOrOffline } from "../offline-query.ts";
import type { CommonOptions } from "../output.ts";
import { formatSeconds, printJson, table } from "../output.ts";

const WEEK_MS = 7 * 86_400_000;

export async function usage({
  since = systemClock.now() - WEEK_MS,
  config,
  json,
}: CommonOptions & { readonly since?: number }): Promise<void> {
  const report = await queryOnlineOrOffline("usage", { since }, config);
  if (json) return printJson(report);
  const rows = report.clients.map(({ client, builds, failed, slotSeconds, waitSeconds }) => [
    client,
    builds,
    failed,
    ...[slotSeconds, waitSeconds, waitSeconds / builds].map(formatSeconds),
  ]);
  const headings = ["CLIENT", "BUILDS", "FAILED", "SLOT TIME", "WAITING", "MEAN WAIT"];
  console.log(`Since ${new Date(since).toLocaleString("sv")}:`);
  console.log(table(headings, rows) || "No build has ended.");
}
