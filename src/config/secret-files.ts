// Secrets are read apart from the configuration, which commands of other users read too.

import { parseToken, readRequiredTextFile } from "../machines/index.ts";
import { SecretKey } from "../nix/index.ts";
import { cacheParameters } from "../publish/index.ts";
import type { CacheConfig } from "./caches.ts";
import type { Config } from "./schema.ts";

/** Reads the file that a setting names. An error is given the setting's key and the file's path. */
export function readFileSetting<T>(key: string, path: string, read: (path: string) => T): T {
  try {
    return read(path);
  } catch (error) {
    throw new Error(`${key}: ${path}: ${(error as Error).message}`);
  }
}

const readKey = (path: string): SecretKey => new SecretKey(readRequiredTextFile(path));
const readToken = (path: string): string => parseToken(readRequiredTextFile(path));

export function readGatewayKey({
  gateway: { secretKeyFile: file },
}: Config): SecretKey | undefined {
  return file === undefined ? undefined : readFileSetting("gateway.secretKeyFile", file, readKey);
}

export function readProvenanceKey({ provenance }: Config): SecretKey | undefined {
  return (
    provenance && readFileSetting("provenance.secretKeyFile", provenance.secretKeyFile, readKey)
  );
}

/** A cache's paths are signed with each of these. */
export function readCacheKeys(name: string, { secretKeyFile, url }: CacheConfig): SecretKey[] {
  const own = secretKeyFile
    ? [readFileSetting(`caches.${name}.secretKeyFile`, secretKeyFile, readKey)]
    : [];
  const inUrl = cacheParameters(url).secretKeyFiles;
  return [...own, ...inUrl.map((file) => readFileSetting(`caches.${name}.url`, file, readKey))];
}

export function readLogToken({ logs: { tokenFile: file } }: Config): string | undefined {
  return file === undefined ? undefined : readFileSetting("logs.tokenFile", file, readToken);
}
