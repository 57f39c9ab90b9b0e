/** The columns of one entry. A column that is left at its default is `undefined`. */
export type Columns = readonly (string | undefined)[];

/** Why one column cannot be read, or is probably not what its author meant. */
export interface ColumnProblem {
  /** Counted from 1. */
  readonly column: number;
  readonly found: string;
  /**
   * Continues the sentence `column 4 (max jobs) is "0", …`, and ends with a full stop or a question
   * mark.
   */
  readonly reason: string;
}

const COLUMN_NAMES = [
  "store URI",
  "systems",
  "SSH key",
  "max jobs",
  "speed factor",
  "supported features",
  "mandatory features",
  "host key",
];
const LONGEST_QUOTE = 80;

/**
 * Splits one trimmed entry. Wikis and word processors turn a lone hyphen into a dash, so dashes
 * mean the default too.
 */
export function splitColumns(entry: string): Columns {
  return entry.split(/\s+/).map((column) => (/^[-–—]$/.test(column) ? undefined : column));
}

function columnLabel(column: number): string {
  const name = COLUMN_NAMES[column - 1];
  return name ? `column ${column} (${name})` : `column ${column}`;
}

/** Quotes text from a file for a message, and shortens it if it is long. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > LONGEST_QUOTE ? `${text.slice(0, LONGEST_QUOTE)}…` : text);
}

export function describeColumnProblem(
  { column, found, reason }: ColumnProblem,
  label = columnLabel(column),
): string {
  return `${label} is ${quoted(found)}, ${reason}`;
}
