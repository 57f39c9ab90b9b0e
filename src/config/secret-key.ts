import { readTextFile } from "../machines/index.ts";
import { SecretKey } from "../nix/index.ts";
import type { Config } from "./schema.ts";

/** The key is read apart from the configuration, which commands of other users read too. */
export function readGatewayKey({ gateway: { secretKeyFile } }: Config): SecretKey | undefined {
  if (secretKeyFile === undefined) return undefined;
  try {
    const text = readTextFile(secretKeyFile);
    if (text === undefined) throw new Error("there is no such file");
    return new SecretKey(text);
  } catch (error) {
    throw new Error(`gateway.secretKeyFile: ${secretKeyFile}: ${(error as Error).message}`);
  }
}
