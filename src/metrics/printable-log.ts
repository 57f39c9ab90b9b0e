import type { LogSlice } from "../state/index.ts";

const ESCAPE = "\x1b";
const COLOUR = `${ESCAPE}\\[[0-9;:]{0,60}m`;
const OTHER_SEQUENCE = `${ESCAPE}\\[[0-?]{0,60}[ -/]?[@-~]`;
const CONTROL_CODE = "[^\\P{Cc}\\n\\r\\t]";
const CODES = new RegExp(`(${COLOUR})|${OTHER_SEQUENCE}|${CONTROL_CODE}`, "gu");
const UNFINISHED_SEQUENCE = `${ESCAPE}(\\[[0-?]{0,60}[ -/]?)?$`;
/** The start of a character in UTF-8 without its end, in bytes that are read as Latin-1. */
const UNFINISHED_CHARACTER = "([\xc2-\xdf]|[\xe0-\xef][\x80-\xbf]?|[\xf0-\xf4][\x80-\xbf]{0,2})$";
const UNFINISHED = new RegExp(`${UNFINISHED_SEQUENCE}|${UNFINISHED_CHARACTER}`);
/** Nothing that is unfinished is longer. */
const MAX_UNFINISHED_BYTES = 64;
/** An excerpt drops its first, partial line unless that is longer than this. */
const MAX_DROPPED_BYTES = 4096;

/**
 * Makes a log safe for a terminal, as it comes. Of the control codes only colours, tabs and line
 * ends stay.
 */
export async function* printableLog(log: AsyncIterable<Buffer>): AsyncGenerator<string> {
  let unfinished: Buffer = Buffer.alloc(0);
  for await (const chunk of log) {
    const bytes = Buffer.concat([unfinished, chunk]);
    unfinished = bytes.subarray(finishedLength(bytes));
    yield bytes.toString("utf8", 0, bytes.length - unfinished.length).replace(CODES, "$1");
  }
  yield unfinished.toString().replace(CODES, "$1");
}

/**
 * The text of a slice without any control codes, and the offsets that it covers. It never ends
 * inside a character or a code, nor inside a line that it could leave whole to the next excerpt.
 */
export function plainExcerpt(
  { start, bytes, size, finished }: LogSlice,
  mayStartInLine: boolean,
): { start: number; end: number; text: string } {
  const firstLine = bytes.subarray(0, Math.min(MAX_DROPPED_BYTES, bytes.length - 1));
  const from = mayStartInLine && start > 0 ? firstLine.indexOf("\n") + 1 : 0;
  const isLast = start + bytes.length === size;
  // Just before a gap nothing can complete what is unfinished, and the reader has to get past it.
  const whole =
    isLast && finished ? bytes.length : finishedLength(bytes) || (isLast ? 0 : bytes.length);
  const afterLastLine = bytes.lastIndexOf("\n") + 1;
  const to = !isLast && !mayStartInLine && afterLastLine > 0 ? afterLastLine : whole;
  const text = bytes
    .toString("utf8", from, to)
    .replace(CODES, "")
    .replace(/\r+\n?/g, "\n");
  return { start: start + from, end: start + to, text };
}

function finishedLength(bytes: Buffer): number {
  const tail = bytes.subarray(-MAX_UNFINISHED_BYTES).toString("latin1");
  return bytes.length - (UNFINISHED.exec(tail)?.[0].length ?? 0);
}
