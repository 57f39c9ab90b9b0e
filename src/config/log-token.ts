import { parseToken, readRequiredTextFile } from "../machines/index.ts";
import { readFileSetting } from "./file-setting.ts";
import type { Config } from "./schema.ts";

/** The token is read apart from the configuration, which commands of other users read too. */
export function readLogToken({ logs: { tokenFile } }: Config): string | undefined {
  if (tokenFile === undefined) return undefined;
  return readFileSetting("logs.tokenFile", tokenFile, (path) =>
    parseToken(readRequiredTextFile(path)),
  );
}
