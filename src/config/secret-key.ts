import { readRequiredTextFile } from "../machines/index.ts";
import { SecretKey } from "../nix/index.ts";
import type { CacheConfig } from "./caches.ts";
import { readFileSetting } from "./file-setting.ts";
import type { Config } from "./schema.ts";

export function readGatewayKey({ gateway }: Config): SecretKey | undefined {
  const file = gateway.secretKeyFile;
  return file === undefined ? undefined : readSecretKey("gateway.secretKeyFile", file);
}

export function readProvenanceKey({ provenance }: Config): SecretKey | undefined {
  return provenance && readSecretKey("provenance.secretKeyFile", provenance.secretKeyFile);
}

/** A key is read apart from the configuration, which commands of other users read too. */
function readSecretKey(setting: string, file: string): SecretKey {
  return readFileSetting(setting, file, (path) => new SecretKey(readRequiredTextFile(path)));
}

export function readCacheKey(name: string, { secretKeyFile }: CacheConfig): SecretKey {
  return readSecretKey(`caches.${name}.secretKeyFile`, secretKeyFile);
}
