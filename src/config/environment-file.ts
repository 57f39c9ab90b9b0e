import { parseEnv } from "node:util";
import { readRequiredTextFile } from "../machines/index.ts";
import { readFileSetting } from "./file-setting.ts";
import type { Config } from "./schema.ts";

/**
 * Adds the variables of `environmentFile` to this process. The configuration names the file, and
 * not the service, because a scheduler that a hook starts needs the same credentials. The commands
 * of a user who may not read it go on without them.
 */
export function applyEnvironmentFile({ environmentFile }: Config): void {
  if (environmentFile === undefined) return;
  Object.assign(process.env, readFileSetting("environmentFile", environmentFile, readVariables));
}

function readVariables(path: string): object {
  try {
    return parseEnv(readRequiredTextFile(path));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EACCES") return {};
    throw error;
  }
}
