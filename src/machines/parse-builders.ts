import { isAbsolute, resolve } from "node:path";
import { findDoubtfulValues, findShiftedColumn } from "./column-warnings.ts";
import {
  type ColumnProblem,
  type Columns,
  describeColumnProblem,
  quoted,
  splitColumns,
} from "./columns.ts";
import { didYouMean, intendedName } from "./known-names.ts";
import type { Machine } from "./machine.ts";
import { BadColumnError, parseMachine } from "./parse-machine.ts";
import { isTomlMachines, parseTomlEntries } from "./parse-toml-entries.ts";
import { readTextFile } from "./text-file.ts";

/** Ends loops through symlinks, and includes that fan out exponentially. */
const MAX_INCLUDES = 1000;
const DEFAULT_FILE = "/etc/nix/machines";

export interface MachineList {
  readonly machines: readonly Machine[];
  /** One message per entry that was left out, starting with its file and line. */
  readonly problems: readonly string[];
  /**
   * Warnings about entries that are valid but probably mistaken. Each starts with its file and
   * line.
   */
  readonly warnings: readonly string[];
}

/** Returns the text of a file, or nothing if it does not exist. */
export type ReadFile = (path: string) => string | undefined;

interface Options {
  /** The default for column 2. */
  readonly localSystem: string;
  /** Where relative includes start. Nix runs its hook in `/`. */
  readonly directory?: string;
  readonly readFile?: ReadFile;
}

/** One machine as it was written, in either form. */
interface Entry {
  readonly columns: Columns;
  /** Its file and line. */
  readonly place: string;
  readonly shifted?: ColumnProblem;
  /** Makes a whole message, which starts with the file and line. */
  describe(problem: ColumnProblem): string;
}

/**
 * Reads Nix's `builders` setting, in Nix's form or Lix's TOML form. A bad entry is reported and
 * skipped, and the others are still used.
 */
export function parseBuilders(spec: string, options: Options): MachineList {
  const { localSystem, directory = "/", readFile = readTextFile } = options;
  const machines: Machine[] = [];
  const problems: string[] = [];
  const warnings: string[] = [];
  const firstPlaces = new Map<string, string>();
  let includes = 0;

  function parseText(text: string, source: string, parents: readonly string[]): void {
    if (isTomlMachines(text)) parseToml(text, source);
    else
      for (const [index, line] of text.split("\n").entries())
        parseLine(line, `${source}:${index + 1}`, parents);
  }

  function parseLine(line: string, place: string, parents: readonly string[]): void {
    const entries = line.replace(/#.*/s, "").split(";");
    for (const entry of entries.map((piece) => piece.trim()).filter(Boolean)) {
      if (entry.startsWith("@")) {
        // Before 2.24, Nix joins the files of NIX_REMOTE_SYSTEMS with a space.
        for (const name of entry.slice(1).split(/\s@(?=\/)/)) include(name.trim(), place, parents);
      } else {
        const columns = splitColumns(entry);
        const describe = (problem: ColumnProblem): string =>
          `${place}: ${describeColumnProblem(problem)}`;
        add({ columns, place, shifted: findShiftedColumn(columns), describe });
      }
    }
  }

  function parseToml(text: string, source: string): void {
    const toml = parseTomlEntries(text);
    for (const { line, message } of toml.problems) problems.push(`${source}:${line}: ${message}`);
    for (const { columns, locate } of toml.entries) {
      const describe = (problem: ColumnProblem): string => {
        const { line, label } = locate(problem.column);
        return `${source}:${line}: ${describeColumnProblem(problem, label)}`;
      };
      add({ columns, place: `${source}:${locate(1).line}`, describe });
    }
  }

  function add({ columns, place, shifted, describe }: Entry): void {
    const [found = ""] = columns;
    const addAtSign = `To read machines from a file, write ${quoted(`@${found}`)}.`;
    let machine: Machine;
    try {
      machine = parseMachine(columns, localSystem);
      if (machine.address.kind === "local" && found.includes("/") && isFile(found))
        throw new BadColumnError({
          column: 1,
          found,
          reason: `which is a file and not a store. ${addAtSign}`,
        });
    } catch (error) {
      if (!(error instanceof BadColumnError)) throw error;
      const cause =
        shifted && shifted.column < error.problem.column
          ? ` Before it, ${describeColumnProblem(shifted)}`
          : "";
      problems.push(describe(error.problem) + cause);
      return;
    }
    machines.push(machine);

    const columnProblems = findDoubtfulValues(
      columns.slice(0, shifted && shifted.column - 1),
      localSystem,
    );
    if (shifted) columnProblems.push(shifted);
    if (
      columns.length === 1 &&
      /^(?:[^:?]*\/)?(?:[\w-]+[.-])?machines(?:\.(?:conf|toml|txt))?$/.test(found)
    )
      columnProblems.splice(0, 1, {
        column: 1,
        found,
        reason: `which is taken for a store. ${addAtSign}`,
      });
    const earlier = placeOfDuplicate(machine, place);
    if (earlier) {
      const reason =
        `which ${earlier} already lists for the same builds. ` +
        "The two share their slots, so remove one.";
      columnProblems.push({ column: 1, found, reason });
    }
    warnings.push(...columnProblems.map(describe));
  }

  /** One store may rightly be listed again for other systems or features. */
  function placeOfDuplicate(machine: Machine, place: string): string | undefined {
    const { uri, systems, supportedFeatures, mandatoryFeatures } = machine;
    const key = JSON.stringify([
      uri,
      ...[systems, supportedFeatures, mandatoryFeatures].map((list) => [...list].sort()),
    ]);
    const earlier = firstPlaces.get(key);
    if (!earlier) firstPlaces.set(key, place);
    return earlier;
  }

  function isFile(name: string): boolean {
    try {
      return readFile(resolve(directory, name)) !== undefined;
    } catch {
      return false;
    }
  }

  function include(name: string, place: string, parents: readonly string[]): void {
    if (++includes > MAX_INCLUDES + 1) return;
    const path = resolve(directory, name);
    let text: string | undefined;
    try {
      if (includes > MAX_INCLUDES) throw new Error(`more than ${MAX_INCLUDES} files are included`);
      if (name === "") throw new Error('expected a file name after "@"');
      if (parents.includes(path))
        throw new Error(`it includes itself (${[...parents, path].join(" → ")})`);
      text = readFile(path);
    } catch (error) {
      problems.push(
        `${place}: cannot include ${JSON.stringify(name)}: ${(error as Error).message}.`,
      );
      return;
    }
    const hint = text === undefined ? missingFileHint(name) : "";
    if (hint)
      warnings.push(`${place}: there is no file ${quoted(name)}, so it adds no machines.${hint}`);
    if (text !== undefined) parseText(text, path, [...parents, path]);
  }

  parseText(spec, "builders", []);
  return { machines, problems, warnings };
}

/** A missing include is often deliberate, so only a name that is clearly wrong gets a hint. */
function missingFileHint(name: string): string {
  if (/^~|[$*"']/.test(name))
    return ' Quotes, "~", variables and "*" have no special meaning here.';
  if (/\s/.test(name))
    return ' The rest of the entry is the name of the file. End it with ";" or a line break.';
  if (!isAbsolute(name)) return ' Nix runs its hook in "/", so write the absolute path.';
  return name.startsWith(DEFAULT_FILE) ? "" : didYouMean(intendedName(name, [DEFAULT_FILE]));
}
