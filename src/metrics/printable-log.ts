import type { Readable } from "node:stream";

const ESCAPE = "\x1b";
/** No sequence that the patterns below match is longer. */
const MAX_SEQUENCE_LENGTH = 64;
const COLOUR = `${ESCAPE}\\[[0-9;:]{0,60}m`;
const OTHER_SEQUENCE = `${ESCAPE}\\[[0-?]{0,60}[ -/]?[@-~]`;
const CONTROL_CODE = "[^\\P{Cc}\\n\\r\\t]";
const CODES = new RegExp(`(${COLOUR})|${OTHER_SEQUENCE}|${CONTROL_CODE}`, "gu");

/**
 * `nix log` passes a log to the terminal as it comes. So of the control codes only colours, tabs
 * and line ends stay.
 */
export async function* printableLog(log: Readable): AsyncGenerator<string> {
  let unfinished = "";
  for await (const chunk of log.setEncoding("utf8")) {
    const text = unfinished + chunk;
    const last = text.lastIndexOf(ESCAPE);
    const cut = last >= 0 && text.length - last < MAX_SEQUENCE_LENGTH ? last : text.length;
    unfinished = text.slice(cut);
    yield text.slice(0, cut).replace(CODES, "$1");
  }
  yield unfinished.replace(CODES, "$1");
}
