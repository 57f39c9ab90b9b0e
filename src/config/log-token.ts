import { readTextFile } from "../machines/index.ts";
import type { Config } from "./schema.ts";

/** The token is read apart from the configuration, which commands of other users read too. */
export function readLogToken({ logs: { tokenFile } }: Config): string | undefined {
  if (tokenFile === undefined) return undefined;
  try {
    const token = readTextFile(tokenFile)?.trim();
    if (token === undefined) throw new Error("there is no such file");
    if (!/^[!-~]+$/.test(token)) throw new Error("expected one word of printable ASCII");
    return token;
  } catch (error) {
    throw new Error(`logs.tokenFile: ${tokenFile}: ${(error as Error).message}`);
  }
}
