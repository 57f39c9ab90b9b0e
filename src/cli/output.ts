import { styleText } from "node:util";
import type { MachineList } from "../machines/index.ts";
import { printable } from "../scheduler/index.ts";

/** The flags `--config` and `--json`, which most commands take. */
export interface CommonOptions {
  readonly config?: string;
  readonly json?: boolean;
}

type Style = "red" | "green" | "yellow" | "bold" | "gray";

/** Colours follow from the words, so no text from outside can carry one. */
const STYLES: [RegExp, Style][] = [
  [/^(up|ready|built|ok|chosen|yes)$/, "green"],
  [/^(down|failed|error|timed-out|no)$/, "red"],
  [/^(drained|leaving|draining|booting|launching|cancelled|warning|not now)$/, "yellow"],
];

export function paint(style: Style | undefined, text: string): string {
  const { NO_COLOR, TERM } = process.env;
  return style && process.stdout.isTTY && !NO_COLOR && TERM !== "dumb"
    ? styleText(style, text)
    : text;
}

/** Lays rows out in columns. Without any rows the text is empty. */
export function table(headings: string[], rows: (string | number | undefined)[][]): string {
  if (rows.length === 0) return "";
  const cells = [headings, ...rows].map((row) =>
    row.map((cell) => printable(String(cell ?? "")).replace(/\s+/g, " ") || "-"),
  );
  const widths = headings.map((_, column) =>
    cells.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0),
  );
  const show = (cell: string, column: number, heading: boolean): string =>
    paint(heading ? "bold" : STYLES.find(([words]) => words.test(cell))?.[1], cell) +
    " ".repeat((widths[column] ?? 0) - cell.length);
  return cells
    .map((row, index) =>
      row
        .map((cell, column) => show(cell, column, index === 0))
        .join("  ")
        .trimEnd(),
    )
    .join("\n");
}

export function formatSeconds(seconds: number): string {
  if (seconds < 90) return `${seconds.toFixed(seconds < 10 ? 2 : 0)}s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)}m` : `${(seconds / 3600).toFixed(1)}h`;
}

export function printJson(report: object, indent = 2): void {
  console.log(JSON.stringify(report, (_, value: unknown) => value ?? null, indent));
}

/** Prints what is wrong or doubtful in a list of machines, on standard error. */
export function printListMessages({ problems, warnings }: MachineList): void {
  for (const problem of problems) console.error(printable(problem));
  for (const warning of warnings) console.error(`warning: ${printable(warning)}`);
}
