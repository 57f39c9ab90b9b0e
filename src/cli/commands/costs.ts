import { type CostReport, formatDollars } from "../../provisioner/index.ts";
import { printable } from "../../scheduler/index.ts";
import { queryOnlineOrOffline } from "../offline-query.ts";
import { type CommonOptions, formatSeconds, printJson, table } from "../output.ts";

interface Options extends CommonOptions {
  readonly since?: number;
}

const HEADINGS = ["TIME", "COST", "BUILDING", "BOOT", "IDLE"];

export async function costs({ since, config, json }: Options): Promise<void> {
  const report = await queryOnlineOrOffline("costs", { since }, config);
  if (json) printJson(report);
  else console.log(describe(report));
}

function describe(report: CostReport): string {
  if (report.pools.length === 0)
    return "No costs are recorded. To estimate them, give a pool ec2.prices.";
  const days = report.days.map((day) => [day.day, ...amounts(day)]);
  return [
    `Estimated cost of instances since ${report.firstDay} 00:00 UTC`,
    poolTable(report),
    days.length > 1 && table(["DAY", ...HEADINGS], days),
    report.clients.length > 0 && clientTable(report),
    printable(caveats(report).join("\n")),
  ]
    .filter(Boolean)
    .join("\n\n");
}

function poolTable({ pools, total }: CostReport): string {
  const rows = [...pools, { name: "(all)", ...total }].map((pool) => [
    pool.name,
    ...amounts(pool),
    pool.maxDailyCost === undefined
      ? formatDollars(pool.today)
      : `${formatDollars(pool.today)} of ${formatDollars(pool.maxDailyCost)}` +
        (pool.today >= pool.maxDailyCost ? ", reached" : ""),
  ]);
  return table(["POOL", ...HEADINGS, "TODAY"], rows);
}

function amounts({ seconds, ...of }: Omit<CostReport["days"][number], "day">): string[] {
  return [formatSeconds(seconds), ...[of.cost, of.building, of.boot, of.idle].map(formatDollars)];
}

function clientTable({ clients, total }: CostReport): string {
  const rest = clients.reduce((left, { cost }) => left - cost, total.cost);
  const rows = [
    ...clients.map(({ client, builds, cost }) => [client, builds, formatDollars(cost)]),
    ["(boot, idle and other)", "", formatDollars(Math.max(0, rest))],
  ];
  return table(["CLIENT", "BUILDS", "COST"], rows);
}

function caveats({ pools, poolsWithoutPrices, unconfirmed }: CostReport): string[] {
  return [
    ...poolsWithoutPrices.map((name) => `Not counted: pool ${name}, which has no ec2.prices.`),
    ...pools
      .filter(({ unpricedSeconds }) => unpricedSeconds >= 1)
      .map(
        ({ name, unpricedSeconds }) =>
          `Not counted: ${formatSeconds(unpricedSeconds)} of pool ${name}, ` +
          "on types that had no price.",
      ),
    ...unconfirmed.map(
      ({ instance, until }) =>
        `Not counted: ${instance} since ${new Date(until).toLocaleString("sv")}. ` +
        "It may have run on.",
    ),
  ];
}
