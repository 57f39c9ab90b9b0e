import { resolve } from "node:path";
import type { Machine } from "./machine.ts";
import { BadColumnError, parseMachine } from "./parse-machine.ts";
import { readTextFile } from "./text-file.ts";

/** Ends loops through symlinks, and includes that fan out exponentially. */
const MAX_INCLUDES = 1000;

export interface MachineList {
  readonly machines: readonly Machine[];
  /** One message per entry that was left out, starting with its file and line. */
  readonly problems: readonly string[];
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

/** Reads the value of Nix's `builders` setting. A bad entry costs only itself. */
export function parseBuilders(spec: string, options: Options): MachineList {
  const { localSystem, directory = "/", readFile = readTextFile } = options;
  const machines: Machine[] = [];
  const problems: string[] = [];
  let includes = 0;

  function parseText(text: string, source: string, parents: readonly string[]): void {
    for (const [index, line] of text.split("\n").entries()) {
      const place = `${source}:${index + 1}`;
      const entries = line.replace(/#.*/s, "").split(";");
      for (const entry of entries.map((piece) => piece.trim()).filter(Boolean)) {
        if (!entry.startsWith("@")) add(entry, place);
        // Before 2.24, Nix joins the files of NIX_REMOTE_SYSTEMS with a space.
        else for (const name of entry.slice(1).split(/\s@(?=\/)/)) include(name.trim(), place, parents);
      }
    }
  }

  function add(entry: string, place: string): void {
    try {
      machines.push(parseMachine(entry, localSystem));
    } catch (error) {
      if (!(error instanceof BadColumnError)) throw error;
      problems.push(`${place}: ${error.message}`);
    }
  }

  function include(name: string, place: string, parents: readonly string[]): void {
    if (++includes > MAX_INCLUDES + 1) return;
    const path = resolve(directory, name);
    let text: string | undefined;
    try {
      if (includes > MAX_INCLUDES) throw new Error(`more than ${MAX_INCLUDES} files are included`);
      if (name === "") throw new Error('expected a file name after "@"');
      if (parents.includes(path)) throw new Error(`it includes itself (${[...parents, path].join(" → ")})`);
      text = readFile(path);
    } catch (error) {
      problems.push(`${place}: cannot include ${JSON.stringify(name)}: ${(error as Error).message}.`);
    }
    if (text !== undefined) parseText(text, path, [...parents, path]);
  }

  parseText(spec, "builders", []);
  return { machines, problems };
}
