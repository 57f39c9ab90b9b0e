import { loadConfig } from "../../config/index.ts";
import { localSystem, nixBuilders, nixSettings, readBuilders } from "../../daemon/index.ts";
import { describeNeeds } from "../../machines/index.ts";
import { describeOverloads, formatBytes, printable } from "../../scheduler/index.ts";
import { inspectDerivation } from "../inspect-derivation.ts";
import { queryOnlineOrOffline } from "../offline-query.ts";
import { type CommonOptions, printJson, printListMessages, table } from "../output.ts";
import { readingColumns } from "../reading-columns.ts";

interface Options extends CommonOptions {
  readonly system?: string;
  readonly feature?: string[];
  readonly builders?: string;
}

export async function why(
  drv: string | undefined,
  { system, feature, builders, config, json }: Options,
): Promise<number> {
  const settings = await nixSettings();
  const subject = drv === undefined ? undefined : await inspectDerivation(drv, settings);
  const needs = {
    system: system ?? subject?.needs.system ?? localSystem(settings),
    features: feature ?? subject?.needs.features ?? [],
  };
  const list = builders === undefined ? undefined : readBuilders(builders, settings);
  printListMessages(list ?? readBuilders(configuredBuilders(config, settings), settings));
  const report = await queryOnlineOrOffline(
    "why",
    { needs, inputs: subject?.inputs ?? [], machines: list?.machines },
    config,
  );
  const verdict = (fits: boolean, reason: string | undefined): string =>
    fits ? (reason ? "not now" : "yes") : "no";
  const columns = readingColumns(report.machines);
  const rows = [
    ...report.machines.map(({ uri, fits, chosen, score, lackingBytes, reason, ...sampled }) => [
      uri,
      chosen ? "chosen" : verdict(fits, reason),
      score?.toFixed(2),
      lackingBytes ? formatBytes(lackingBytes) : "",
      ...columns.cells(sampled.readings),
      reason ?? describeOverloads(sampled.overloads),
    ]),
    ...report.pools.map(({ name, fits, reason }) => [
      `pool ${name}`,
      verdict(fits, reason),
      "",
      "",
      ...columns.cells(undefined),
      reason,
    ]),
  ];
  const headings = ["MACHINE", "FITS", "LOAD/SPEED", "LACKS", ...columns.headings, "WHY NOT"];
  const answers = table(headings, rows) || "There are no machines and no pools.";
  if (json) printJson(report);
  else console.log(`${printable(`A build for ${describeNeeds(needs)}:`)}\n\n${answers}`);
  return [...report.machines, ...report.pools].some(({ fits }) => fits) ? 0 : 1;
}

/**
 * A running scheduler can answer although the configuration file is bad, and without one the fault
 * is reported later.
 */
function configuredBuilders(
  config: string | undefined,
  settings: ReadonlyMap<string, string>,
): string {
  try {
    return loadConfig(config).builders ?? nixBuilders(settings);
  } catch {
    return "";
  }
}
