import type { Status } from "../status.ts";
import { duration, element, part, shortName, update } from "./dom.ts";
import { table } from "./table.ts";

export function showRebuilds({ rebuilds = [], time }: Status) {
  const rows = rebuilds.map((report) => {
    const files = report.outputs.flatMap(({ files }) => files.map(({ path }) => path));
    const machines = [report.firstMachine, report.secondMachine];
    return [
      report.drvPath.replace(/^.*\/\w+-|\.drv$/g, ""),
      element(
        "span",
        { className: report.verdict === "different" ? "failed" : "" },
        report.verdict,
      ),
      `${duration(time - report.finishedAt)} ago`,
      machines.flatMap((uri) => (uri ? shortName(uri) : [])).join(", "),
      report.reason ?? files.join(", "),
    ];
  });
  part("rebuilds-section").hidden = rows.length === 0;
  update("rebuilds", table({ Build: 18, Verdict: 10, When: 9, Machines: 25, Detail: 38 }, rows));
}
