import { readRequiredTextFile } from "../machines/index.ts";
import type { Config } from "./schema.ts";
import { readFileSetting } from "./secret-files.ts";

const QUOTED = /[^\S\n]*(?<quote>["'`])(?<quoted>[\s\S]*?)\k<quote>/.source;
const ASSIGNMENT = String.raw`(?:export )?(?<name>\w+)[^\S\n]*=(?:${QUOTED})?(?<rest>.*)`;
/** Matches a comment, an assignment whose quoted value may span lines, or any other line. */
const ENTRY = new RegExp(String.raw`^[^\S\n]*(?:[#;].*|${ASSIGNMENT}|(?<other>\S.*))`, "gm");

/**
 * Reads `environmentFile`, and returns a function that adds its variables to this process. The
 * configuration names the file, and not the service, because a scheduler that a hook starts needs
 * the same credentials. The commands of a user who may not read it go on without them.
 */
export function prepareEnvironmentFile({ environmentFile: path }: Config): () => void {
  const variables =
    path === undefined ? {} : readFileSetting("environmentFile", path, readVariables);
  return () => void Object.assign(process.env, variables);
}

function readVariables(path: string): Record<string, string> {
  try {
    return parseVariables(readRequiredTextFile(path));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EACCES") return {};
    throw error;
  }
}

/**
 * Node's `parseEnv` would cut a password at a `#`, and on Node 20 loses the variable after a line
 * of spaces. No error quotes the text, which holds secrets.
 */
export function parseVariables(text: string): Record<string, string> {
  const variables: Record<string, string> = {};
  for (const { groups = {}, index } of text.matchAll(ENTRY)) {
    const { name, quote, quoted, rest = "", other } = groups;
    const plain = rest.replace(/\s#.*/, "").trim();
    const hasStrayQuote = quoted === undefined ? /^["']/.test(plain) : plain !== "";
    if (other !== undefined || hasStrayQuote) {
      const line = text.slice(0, index).split("\n").length;
      throw new Error(`line ${line}: expected NAME=value or NAME="value"`);
    }
    if (name) variables[name] = (quote === '"' ? quoted?.replaceAll("\\n", "\n") : quoted) ?? plain;
  }
  return variables;
}
