import { stripVTControlCharacters } from "node:util";

/**
 * Makes text from a builder or a client safe for a terminal. Only line feeds and tabs stay of its
 * control codes.
 */
export function printable(text: string): string {
  return stripVTControlCharacters(text).replace(/[^\P{Cc}\n\t]|[\u202a-\u202e\u2066-\u2069]/gu, "");
}

export function formatBytes(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  const unit = ["B", "KiB", "MiB", "GiB", "TiB"][power];
  return `${(bytes / 1024 ** power).toFixed(power === 0 ? 0 : 1)} ${unit}`;
}

const MAX_LISTED_REASONS = 20;

/** Indents the lines under a heading. Of a long list only the start is shown. */
export function listReasons(lines: readonly string[]): string {
  const more = lines.length - MAX_LISTED_REASONS;
  const shown =
    more > 1
      ? [
          ...lines.slice(0, MAX_LISTED_REASONS),
          `and ${more} more; "drover why" lists every machine`,
        ]
      : lines;
  return shown.map((line) => `\n  ${line}`).join("");
}

/** Takes the user and the password out of each URL in the text. */
export function withoutPasswords(text: string): string {
  return text.replace(/(:\/\/)[^/\s]*@/g, (match, start) =>
    match.slice(3).includes(":") ? start : match,
  );
}
