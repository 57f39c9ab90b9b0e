import { createRequire } from "node:module";
import type * as Toml from "smol-toml";
import { type Columns, quoted } from "./columns.ts";
import { didYouMean, intendedName } from "./known-names.ts";
import { pastedCharacterHint } from "./text-file.ts";

/** One `[machines.NAME]` table, as the columns that a line would have. */
export interface TomlEntry {
  readonly columns: Columns;
  /** The key that stands for a column, such as `machines.big.jobs`, and the line that it is on. */
  locate(column: number): { readonly label: string; readonly line: number };
}

export interface TomlEntries {
  readonly entries: readonly TomlEntry[];
  readonly problems: readonly { readonly line: number; readonly message: string }[];
}

type Table = Record<string, unknown>;

interface ValueType {
  readonly expected: string;
  accepts(value: unknown): boolean;
}

const TEXT: ValueType = {
  expected: "text in quotes",
  accepts: (value) => typeof value === "string",
};
const NUMBER: ValueType = { expected: "a number", accepts: (value) => typeof value === "number" };
const FLAG: ValueType = {
  expected: "true or false",
  accepts: (value) => typeof value === "boolean",
};
const NAMES: ValueType = {
  expected: 'a list with one name in each pair of quotes, such as ["a", "b"]',
  accepts: (value) =>
    Array.isArray(value) && value.every((item) => typeof item === "string" && !item.includes(",")),
};

/** The first eight are in the order of the columns. Lix takes both spellings of the last. */
const KEY_TYPES = new Map([
  ["uri", TEXT],
  ["system-types", NAMES],
  ["ssh-key", TEXT],
  ["jobs", NUMBER],
  ["speed-factor", NUMBER],
  ["supported-features", NAMES],
  ["mandatory-features", NAMES],
  ["ssh-public-host-key", TEXT],
  ["enable", FLAG],
  ["enabled", FLAG],
]);
const KEYS = [...KEY_TYPES.keys()];
const COLUMN_KEYS = KEYS.slice(0, 8);

/**
 * Whether the text is meant as Lix's TOML form. No sensible entry of Nix's form starts like one of
 * these lines.
 */
export function isTomlMachines(text: string): boolean {
  const header = /^[ \t]*\[+[ \t]*"?machines\b/m;
  const assignment = /^[ \t]*(machines\.[^\s=]+|machines|version|uri)[ \t]*=/m;
  return header.test(text) || assignment.test(text);
}

/** Reads the TOML form of Lix 2.95 and later. Bad tables and disabled machines are left out. */
export function parseTomlEntries(text: string): TomlEntries {
  // Few people have such a file, so the parser is loaded only now.
  const { parse, TomlError }: typeof Toml = createRequire(import.meta.url)("smol-toml");
  let document: Table;
  try {
    document = parse(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const cause = error.message.split("\n")[0] + pastedCharacterHint(text, error.line);
    const message = `cannot read Lix's TOML form at character ${error.column}: ${cause}.`;
    return { entries: [], problems: [{ line: error.line, message }] };
  }

  const lineOf = lineFinder(text);
  const { version = 1, machines = {}, ...others } = document;
  if (version !== 1) {
    const expected = "expected 1, the only known version of Lix's TOML form";
    const message = `version is ${show(version)}, ${expected}.`;
    return { entries: [], problems: [{ line: lineOf(undefined, "version"), message }] };
  }
  const entries: TomlEntry[] = [];
  const problems = [...Object.keys(others), ...(isTable(machines) ? [] : ["machines"])].map(
    (key) => ({
      line: lineOf(undefined, key),
      message:
        `${quoted(key)} is not a machine. In Lix's TOML form, ` +
        "each machine is a table [machines.NAME].",
    }),
  );
  for (const [name, table] of Object.entries(isTable(machines) ? machines : {})) {
    const fault = findFault(`machines.${name}`, table);
    if (fault) problems.push({ line: lineOf(name, fault.key), message: fault.message });
    else if (isTable(table) && table.enable !== false && table.enabled !== false) {
      entries.push({
        columns: COLUMN_KEYS.map((key) => toColumn(key, table[key])),
        locate(column) {
          const key = COLUMN_KEYS[column - 1];
          return { label: `machines.${name}.${key}`, line: lineOf(name, key) };
        },
      });
    }
  }
  return { entries, problems };
}

function findFault(label: string, table: unknown): { key?: string; message: string } | undefined {
  if (!isTable(table))
    return { message: `${label} is ${show(table)}, expected a table [machines.NAME].` };
  for (const [key, value] of Object.entries(table)) {
    const type = KEY_TYPES.get(key);
    if (!type) {
      const hint =
        didYouMean(intendedName(key, KEYS)) ||
        ` The keys are ${COLUMN_KEYS.join(", ")} and enable.`;
      return { key, message: `${label} has the unknown key ${quoted(key)}.${hint}` };
    }
    if (!type.accepts(value))
      return { key, message: `${label}.${key} is ${show(value)}, expected ${type.expected}.` };
    if (key === "ssh-public-host-key" && value && !/^\s*\S+\s+AAAA/.test(String(value)))
      return {
        key,
        message:
          `${label}.${key} is ${show(value)}, expected the line of a .pub file, ` +
          "not in base64.",
      };
  }
  return table.uri
    ? undefined
    : { message: `${label} has no uri. Add one, such as uri = "ssh://user@host".` };
}

function toColumn(key: string, value: unknown): string | undefined {
  if (value === undefined || value === "") return undefined;
  if (key === "ssh-public-host-key") return Buffer.from(String(value)).toString("base64");
  return Array.isArray(value) ? value.join(",") : String(value);
}

/**
 * The parser keeps no positions. This finds a key's line, or else that of its machine's header, or
 * else line 1.
 */
function lineFinder(
  text: string,
): (machine: string | undefined, key: string | undefined) => number {
  const lines = new Map<string, number>();
  const id = (machine: string | undefined, key: string | undefined): string =>
    JSON.stringify([machine, key]);
  let machine: string | undefined;
  for (const [index, line] of text.split("\n").entries()) {
    const header = /^\s*\[\s*machines\s*\.\s*["']?([^\]"']*)/.exec(line)?.[1]?.trim();
    const [, bracket, key] = /^\s*(\[*)\s*["']?([\w-]+)/.exec(line) ?? [];
    if (bracket) machine = header;
    const name = id(machine, header === undefined ? key : undefined);
    if (key && !lines.has(name)) lines.set(name, index + 1);
  }
  return (name, key) => lines.get(id(name, key)) ?? lines.get(id(name, undefined)) ?? 1;
}

function isTable(value: unknown): value is Table {
  return (
    typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Date)
  );
}

function show(value: unknown): string {
  return typeof value === "string"
    ? quoted(value)
    : isTable(value)
      ? "a table"
      : JSON.stringify(value).slice(0, 80);
}
