import { existsSync } from "node:fs";
import { basename } from "node:path";
import { forgePath, HOW_TO_GET } from "../../scripts/fetch-forge.js";

export const MINIO = forgePath("minio");
export const COSIGN = forgePath("cosign");
export const MOTO = forgePath("moto_server");
export const TOFU = forgePath("tofu");

/**
 * Whether a suite must be left out for want of a program, as in
 * `describe.skipIf(leftOut("S3 caches", MINIO))`. It says so aloud, and in CI it throws.
 */
export function leftOut(suite, program) {
  if (existsSync(program)) return false;
  const message = `LEFT OUT: "${suite}" needs ${basename(program)}. ${HOW_TO_GET}`;
  if (process.env.CI === "true") throw new Error(message);
  process.stderr.write(`${message}\n`);
  return true;
}
