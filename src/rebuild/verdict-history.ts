import { appendFile, mkdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import pLimit from "p-limit";
import * as z from "zod";
import { writeAtomically } from "../state/index.ts";
import type { RebuildReport } from "./report.ts";

/** The number is the version of the format: one report in JSON on each line, the oldest first. */
const FILE = "verdicts-1.jsonl";
const MAX_REPORTS = 1000;

const essentials = z.object({
  verdict: z.enum(["same", "different", "inconclusive"]),
  drvPath: z.string(),
  finishedAt: z.number(),
  outputs: z.array(z.object({ files: z.array(z.object({ path: z.string() })) })),
});

/** Owns the file of the latest verdicts. */
export class VerdictHistory {
  /** The oldest first. */
  #reports: RebuildReport[] = [];
  #lines = 0;
  readonly #file: string;
  readonly #inTurn = pLimit(1);

  constructor(
    readonly directory: string,
    readonly limit = MAX_REPORTS,
  ) {
    this.#file = join(directory, FILE);
    void this.#inTurn(async () => {
      const lines = (await readFile(this.#file, "utf8").catch(() => "")).split("\n");
      this.#reports = lines.flatMap(parseLine).slice(-limit);
      // After a line that was cut short, the file is rewritten instead of appended to.
      this.#lines = lines.at(-1) === "" ? lines.length - 1 : Number.POSITIVE_INFINITY;
    });
  }

  /** The latest first, of those that have been read so far. */
  latest(count: number): RebuildReport[] {
    return this.#reports.toReversed().slice(0, count);
  }

  /** Resolves once the file has been read and nothing is being written. */
  settled(): Promise<void> {
    return this.#inTurn(() => {});
  }

  add(report: RebuildReport): Promise<void> {
    return this.#inTurn(async () => {
      this.#reports = [...this.#reports, report].slice(-this.limit);
      const lines = this.#lines;
      this.#lines = Number.POSITIVE_INFINITY;
      await mkdir(this.directory, { recursive: true, mode: 0o700 });
      const appending = lines < 2 * this.limit;
      if (appending) await appendFile(this.#file, lineOf(report), { mode: 0o600 });
      else await writeAtomically(this.#file, this.#reports.map(lineOf).join(""), 0o600);
      this.#lines = appending ? lines + 1 : this.#reports.length;
    });
  }
}

function lineOf(report: RebuildReport): string {
  return `${JSON.stringify(report)}\n`;
}

function parseLine(line: string): RebuildReport[] {
  try {
    const report = JSON.parse(line);
    return essentials.safeParse(report).success ? [report] : [];
  } catch {
    return [];
  }
}
