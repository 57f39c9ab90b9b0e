import { existsSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import type { ConnectionOptions } from "node:tls";

/** For each of libpq's modes, whether the first try uses TLS, and whether the second does. */
const USES_TLS = new Map([
  ["disable", [false]],
  ["allow", [false, true]],
  ["prefer", [true, false]],
  ["require", [true]],
  ["verify-ca", [true]],
  ["verify-full", [true]],
]);

/** The driver's own parameter `ssl`, which counts where the URL has no `sslmode`. */
const DRIVER_MODES = new Map([
  ["true", "verify-full"],
  ["1", "verify-full"],
  ["no-verify", "require"],
  ["false", "disable"],
  ["0", "disable"],
]);

/**
 * Turns `sslmode` and the certificate parameters into the ways to try a server, in order. `false`
 * is plain TCP.
 */
export function tlsAttempts(
  parameters: ReadonlyMap<string, string>,
): (ConnectionOptions | false)[] {
  const systemRoots = parameters.get("sslrootcert") === "system";
  const named = parameters.get("sslmode") ?? DRIVER_MODES.get(parameters.get("ssl") ?? "");
  const mode =
    named === "no-verify" ? "require" : (named ?? (systemRoots ? "verify-full" : "prefer"));
  const usesTls = USES_TLS.get(mode);
  if (!usesTls)
    throw new Error(
      `sslmode is ${JSON.stringify(mode)}, expected ${[...USES_TLS.keys()].join(", ")}`,
    );
  if (mode === "disable") return [false];
  if (systemRoots && mode !== "verify-full")
    throw new Error("sslrootcert=system needs sslmode=verify-full");

  const read = (name: string, usualFile: string): Buffer | undefined =>
    readPem(name, parameters.get(name), usualFile);
  const ca = systemRoots ? undefined : read("sslrootcert", "root.crt");
  if (mode === "verify-ca" && !ca)
    throw new Error(
      "sslmode=verify-ca needs the certificate of the authority. Name its file with sslrootcert",
    );
  const cert = read("sslcert", "postgresql.crt");
  const tls: ConnectionOptions = {
    ca,
    crl: ca && read("sslcrl", "root.crl"),
    cert,
    key: cert && read("sslkey", "postgresql.key"),
    passphrase: parameters.get("sslpassword"),
    // As in libpq, a root certificate is checked in every mode, and the host's name only in the
    // strictest.
    rejectUnauthorized: ca !== undefined || mode === "verify-full",
    ...(mode === "verify-full" ? {} : { checkServerIdentity: () => undefined }),
  };
  // A URL that names a certificate and no mode must not fall back to plain TCP.
  const namesCertificate = parameters.has("sslrootcert") || parameters.has("sslcert");
  return named === undefined && namesCertificate ? [tls] : usesTls.map((secure) => secure && tls);
}

/** A file that was named must exist. The one in ~/.postgresql need not. */
function readPem(
  parameter: string,
  named: string | undefined,
  usualFile: string,
): Buffer | undefined {
  const path = named ?? join(homedir(), ".postgresql", usualFile);
  try {
    return named !== undefined || existsSync(path) ? readFileSync(path) : undefined;
  } catch (error) {
    throw new Error(`cannot read ${parameter}: ${(error as Error).message}`);
  }
}
