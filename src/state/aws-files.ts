import { statSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";

/**
 * Changes when one of AWS's shared files does. The SDK reads them once, and keeps a key that has no
 * expiry for ever, so its client has to be made again then, with `ignoreCache`.
 */
export function awsFilesVersion(): string {
  const { AWS_SHARED_CREDENTIALS_FILE, AWS_CONFIG_FILE, AWS_ACCESS_KEY_ID } = process.env;
  const files = [
    AWS_SHARED_CREDENTIALS_FILE || join(homedir(), ".aws/credentials"),
    AWS_CONFIG_FILE || join(homedir(), ".aws/config"),
  ];
  // A reload can change the environment too.
  return [AWS_ACCESS_KEY_ID, ...files.map(versionOf)].join();
}

function versionOf(file: string): string {
  try {
    const stats = statSync(file, { throwIfNoEntry: false });
    return stats?.isFile() ? `${stats.ino} ${stats.ctimeMs} ${stats.size}` : "";
  } catch {
    return "";
  }
}
