import { parseEnv } from "node:util";
import { readTextFile } from "../machines/index.ts";
import type { Config } from "./schema.ts";

/**
 * Adds the variables of `environmentFile` to this process. The configuration names the file, and
 * not the service, because a scheduler that a hook starts needs the same credentials. The commands
 * of a user who may not read it go on without them.
 */
export function applyEnvironmentFile({ environmentFile }: Config): void {
  if (environmentFile === undefined) return;
  try {
    const text = readTextFile(environmentFile);
    if (text === undefined) throw new Error("there is no such file");
    Object.assign(process.env, parseEnv(text));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EACCES") return;
    throw new Error(`environmentFile: ${environmentFile}: ${(error as Error).message}`);
  }
}
