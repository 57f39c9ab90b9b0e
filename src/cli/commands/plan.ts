import { localSystem, nixSettings } from "../../daemon/index.ts";
import type { PoolReport } from "../../provisioner/index.ts";
import { printable } from "../../scheduler/index.ts";
import { queryOnlineOrOffline } from "../offline-query.ts";
import { printJson } from "../output.ts";

interface Options {
  readonly config?: string;
  readonly queued?: number;
  readonly system?: string;
  readonly feature?: string[];
  readonly json?: boolean;
}

export async function plan({
  config,
  queued,
  system,
  feature: features = [],
  json,
}: Options): Promise<number> {
  const supposed = queued
    ? [
        {
          needs: { system: system ?? localSystem(await nixSettings()), features },
          count: queued,
          poolsOnly: true,
          avoid: [],
        },
      ]
    : [];
  const pools = await queryOnlineOrOffline("plan", supposed, config);
  if (json) printJson({ pools });
  else console.log(printable(pools.map(describe).join("\n\n") || "No pools are configured."));
  return 0;
}

function describe({
  name,
  waiting,
  running,
  wanted,
  forecast,
  problem,
  instances,
  steps,
}: PoolReport): string {
  const surplus =
    instances.filter(({ state }) => state === "ready" || state === "booting").length - wanted;
  const idle =
    surplus > 0 ? `${surplus} would be removed once idle for the grace period` : "nothing to do";
  return [
    `${name}: ${waiting} waiting, ${running} running, wants ${wanted} machines`,
    ...(forecast ? [describeForecast(forecast)] : []),
    ...(problem ? [`cannot launch: ${problem}`] : []),
    ...instances.map(
      ({ id = "(no id yet)", state, note }) => `${id} is ${state}${note ? `: ${note}` : ""}`,
    ),
    ...steps.map(
      ({ action, count, instance, reason }) => `would ${action} ${instance ?? count}: ${reason}`,
    ),
    ...(steps.length === 0 ? [idle] : []),
  ].join("\n  ");
}

function describeForecast(forecast: NonNullable<PoolReport["forecast"]>): string {
  const { bootSeconds, waiting, running, wanted, used } = forecast;
  return (
    `forecast: a machine takes ${bootSeconds} s to boot. By then ${waiting} will be waiting and ` +
    `${running} running, which calls for ${wanted} machines. Until then it uses up to ${used}`
  );
}
