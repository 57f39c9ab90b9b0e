import { basename } from "node:path";
import { quote } from "shlex";
import { ask, rootsSchedulerHint } from "../../daemon/index.ts";
import { storeDirFromEnv } from "../../nix/index.ts";
import type { OutputComparison, RebuildReport, Verdict } from "../../rebuild/index.ts";
import { buildName, printable } from "../../scheduler/index.ts";
import { queryOnlineOrOffline } from "../offline-query.ts";
import { type CommonOptions, printJson, table } from "../output.ts";

/** 1 is an error, 2 bad usage and 3 a missing scheduler. */
const EXIT_CODES: Record<Verdict, number> = { same: 0, different: 4, inconclusive: 5 };

export async function reproduce(drv: string, { json }: { json?: boolean }): Promise<number> {
  if (!drv.endsWith(".drv"))
    throw new Error(
      `${drv} is not a derivation. "nix-store --query --deriver" names a path's .drv`,
    );
  const drvPath = `${storeDirFromEnv()}/${basename(drv)}`;
  const hint = rootsSchedulerHint();
  const report = await ask("reproduce", drvPath, { start: !hint });
  if (!report) throw new Error(hint);
  if (json) printJson(report);
  else for (const line of describe(report)) console.log(printable(line));
  return EXIT_CODES[report.verdict];
}

export async function rebuilds(options: CommonOptions & { limit: number }): Promise<void> {
  const reports = await queryOnlineOrOffline("rebuilds", options.limit, options.config);
  const rows = reports.map((report) => [
    new Date(report.finishedAt).toLocaleString("sv"),
    buildName(report.drvPath),
    report.verdict,
    report.firstMachine ?? undefined,
    report.secondMachine ?? undefined,
    report.reason ?? report.outputs.flatMap(({ files }) => files).at(0)?.path,
  ]);
  if (options.json) printJson({ rebuilds: reports });
  else if (rows.length === 0) console.log("Nothing has been rebuilt.");
  else console.log(table(["FINISHED", "BUILD", "VERDICT", "FIRST", "SECOND", "NOTE"], rows));
}

function describe(report: RebuildReport): string[] {
  const { drvPath, verdict, reason, firstMachine, secondMachine, outputs, warnings } = report;
  if (verdict === "inconclusive") return [`${drvPath}: inconclusive: ${reason}`];
  return [
    `${drvPath}: ${verdict}`,
    `first built on ${firstMachine ?? "an unknown machine"}, and again on ${secondMachine}`,
    ...outputs.flatMap(describeOutput),
    ...warnings.map((warning) => `warning: ${warning}`),
  ];
}

function describeOutput(output: OutputComparison): string[] {
  const { name, path, firstHash, secondHash, files, differingFiles, kept } = output;
  const unnamed = differingFiles - files.length;
  const details = [
    `first  ${firstHash}`,
    `second ${secondHash}`,
    ...output.referencesOnlyInFirst.map((other) => `only the first refers to ${other}`),
    ...output.referencesOnlyInSecond.map((other) => `only the second refers to ${other}`),
    ...files.map((file) => `differs: ${file.path.replaceAll("\n", "\\n")} (${file.change})`),
    ...(unnamed > 0 ? [`and ${unnamed} more files`] : []),
    ...(kept
      ? [
          "to see how:",
          `  nix-store --restore first < ${quote(kept.first)}`,
          `  nix-store --restore second < ${quote(kept.second)}`,
          "  diffoscope first second",
        ]
      : []),
  ];
  return [`${name}: ${path}`, ...details.map((line) => `  ${line}`)];
}
