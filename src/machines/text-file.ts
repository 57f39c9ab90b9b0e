import { closeSync, constants, fstatSync, openSync, readFileSync } from "node:fs";

/** Room for tens of thousands of machines. */
const MAX_BYTES = 4 * 1024 * 1024;

/**
 * Reads a file that a person wrote, whatever editor saved it: UTF-8 or UTF-16, with or without a
 * byte-order mark, with any line ending. Returns nothing if the file does not exist.
 */
export function readTextFile(path: string): string | undefined {
  if (path === "/dev/null") return "";
  let fd: number;
  try {
    // Without O_NONBLOCK, opening a named pipe waits for a writer.
    fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
    throw error;
  }
  try {
    const stats = fstatSync(fd);
    if (!stats.isFile()) throw new Error("it is not a regular file");
    if (stats.size > MAX_BYTES) throw new Error(`it is larger than ${MAX_BYTES / 1024 / 1024} MiB`);
    return decodeText(readFileSync(fd));
  } finally {
    closeSync(fd);
  }
}

/** Like `readTextFile`, for a file that must exist. */
export function readRequiredTextFile(path: string): string {
  const text = readTextFile(path);
  if (text === undefined) throw new Error("there is no such file");
  return text;
}

/** Decodes bytes as `readTextFile` does. */
export function decodeText(bytes: Buffer): string {
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  if (text.includes("\0")) throw new Error("it is not UTF-8 or UTF-16 text");
  return text.replace(/\r\n?/g, "\n");
}

function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return "utf-16be";
  return "utf-8";
}

/**
 * A sentence to append to a TOML error, if its line has characters that come from pasting out of a
 * web page.
 */
export function pastedCharacterHint(text: string, line: number): string {
  const pasted = /[\u00a0‘’“”]/.test(text.split("\n")[line - 1] ?? "");
  return pasted
    ? ". The line has a no-break space or a curly quote, where TOML needs a plain one"
    : "";
}
