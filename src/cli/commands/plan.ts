import { localSystem, nixSettings } from "../../daemon/index.ts";
import type { PoolReport } from "../../provisioner/index.ts";
import { type Demand, printable } from "../../scheduler/index.ts";
import { queryOnlineOrOffline } from "../offline-query.ts";
import { type CommonOptions, printJson } from "../output.ts";

interface Options extends CommonOptions {
  readonly queued?: number;
  readonly system?: string;
  readonly feature?: string[];
}

export async function plan(options: Options): Promise<void> {
  const { config, queued, feature: features = [], json } = options;
  const supposed: Demand[] = [];
  if (queued) {
    const system = options.system ?? localSystem(await nixSettings());
    supposed.push({ needs: { system, features }, count: queued, poolsOnly: true, avoid: [] });
  }
  const pools = await queryOnlineOrOffline("plan", supposed, config);
  if (json) printJson({ pools });
  else console.log(printable(pools.map(describe).join("\n\n") || "No pools are configured."));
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
