import { existsSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import type { Config } from "../config/index.ts";
import { gatewayStoreLocation } from "../daemon/index.ts";

/**
 * Whether this host is meant to be a gateway. Every scheduler opens the gateway's socket, so the
 * signs are its settings, a client that has called, and a forced command of this user's own.
 */
export function offersGateway(config: Config): boolean {
  const { group, secretKeyFile, store, shares } = config.gateway;
  if (group || secretKeyFile || store || Object.keys(shares).length > 0) return true;
  if (existsSync(gatewayStoreLocation(config).uri)) return true;
  try {
    const keys = readFileSync(join(homedir(), ".ssh/authorized_keys"), "utf8");
    return /^[^#\n]*drover\S* gateway /m.test(keys);
  } catch {
    return false;
  }
}
