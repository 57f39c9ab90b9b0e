import { split } from "shlex";
import type { Hello } from "./hello.ts";

/** The `drover` commands that a client of the gateway may give. */
export const CLIENT_COMMANDS = "status builds log cancel usage uploads pin unpin".split(" ");
/** Another Drover gives this one, to copy paths compressed or as deltas. */
export const TRANSFER_COMMAND = "transfer";
/** The variable in which a relay's hello has the words of its client's command line, as JSON. */
export const COMMAND_VARIABLE = "DROVER_COMMAND";
const MAX_LINE_BYTES = 64 * 1024;

/** Splits a line as a shell would, but expands nothing. */
export function splitCommandLine(line: string): string[] {
  if (Buffer.byteLength(line) > MAX_LINE_BYTES)
    throw new Error(`a command line can have ${MAX_LINE_BYTES} bytes`);
  try {
    return split(line);
  } catch {
    throw new Error("the command line ends inside a quotation");
  }
}

/** The arguments for `drover`, if the words are one of its commands for clients. */
export function droverArguments(words: readonly string[]): string[] | undefined {
  const [first = "", ...rest] = words;
  const drvPath = rest.find((word) => word.endsWith(".drv"));
  if (first === "nix" && drvPath && rest.includes("log")) return ["log", drvPath];
  const args = first === "drover" ? rest : [...words];
  return [...CLIENT_COMMANDS, TRANSFER_COMMAND].includes(args[0] ?? "") ? args : undefined;
}

/** A relay of an earlier release sends none. */
export function commandWordsOf({ env }: Hello): string[] {
  return (JSON.parse(env[COMMAND_VARIABLE] ?? "[]") as unknown[]).map(String);
}
