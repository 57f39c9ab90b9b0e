import { execFile } from "node:child_process";
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { promisify } from "node:util";
import { OpenSshTransport } from "./openssh.ts";
import { isPlainPrivateKey } from "./private-key.ts";
import { decodeHostKey } from "./public-key.ts";
import { type Login, Ssh2Connection } from "./ssh2-connection.ts";
import { Ssh2Transport } from "./ssh2-pool.ts";
import type { Destination, Timeouts, Transport } from "./transport.ts";
import { canRunWebAssembly } from "./web-assembly.ts";

const KEY_TYPES: Record<string, string> = {
  ED25519: "ssh-ed25519",
  ECDSA: "ecdsa-sha2-nistp256",
  RSA: "ssh-rsa",
};
const ONLY_NAMED_KEYS =
  "-F /dev/null -oIdentitiesOnly=yes -oBatchMode=yes -oGlobalKnownHostsFile=/dev/null";

/** Logs in with exactly the destination's two keys. No configuration file has a say. */
export function directTransport(destination: Destination, timeouts: Timeouts): Transport {
  if (!canRunWebAssembly()) {
    const env = { PATH: process.env.PATH, NIX_SSHOPTS: ONLY_NAMED_KEYS };
    return new OpenSshTransport({ user: "root", ...destination }, undefined, { ...timeouts, env });
  }
  const { type, blob } = decodeHostKey(destination.hostKey ?? "");
  return new Ssh2Transport(
    login(destination, [type], (offered) => offered.equals(blob)),
    timeouts,
  );
}

/**
 * Asks a host for the key that has one of the fingerprints in `listing`, as `ssh-keygen -l` prints
 * them. Returns that key.
 */
export async function findHostKey(
  destination: Destination,
  listing: string,
  timeouts: Timeouts,
): Promise<string> {
  const lines = [...listing.matchAll(/SHA256:([A-Za-z0-9+/]{43})(?:.*\((\w+)\))?/g)];
  const types = lines.flatMap(([, , kind = ""]) => KEY_TYPES[kind] ?? Object.values(KEY_TYPES));
  let found = "";
  const accepts = (blob: Buffer): boolean => {
    const fingerprint = createHash("sha256").update(blob).digest("base64").replace(/=+$/, "");
    if (!lines.some(([, listed]) => listed === fingerprint)) return false;
    found = `${blob.toString("latin1", 4, 4 + blob.readUInt32BE(0))} ${blob.toString("base64")}`;
    return true;
  };
  if (canRunWebAssembly())
    (await Ssh2Connection.open(login(destination, types, accepts), timeouts)).close();
  else if (!(await scanHostKeys(destination, timeouts)).some(accepts))
    throw new Error("Host key verification failed");
  return Buffer.from(found).toString("base64");
}

async function scanHostKeys(
  { host, port = 22 }: Destination,
  { connectTimeoutMs }: Timeouts,
): Promise<Buffer[]> {
  const args = ["-T", String(Math.ceil(connectTimeoutMs / 1000)), "-p", String(port), "--", host];
  const { stdout } = await promisify(execFile)("ssh-keyscan", args);
  return [...stdout.matchAll(/^[^#]\S* \S+ (\S+)/gm)].map(([, blob = ""]) =>
    Buffer.from(blob, "base64"),
  );
}

function login(
  { host, port = 22, user = "root", sshKey = "" }: Destination,
  hostKeyTypes: string[],
  acceptsHostKey: Login["acceptsHostKey"],
): Login {
  const key = readFileSync(sshKey);
  if (!isPlainPrivateKey(key))
    throw new Error(`${sshKey} is not an SSH private key without a passphrase`);
  return { host, port, user, privateKeys: [key], hostKeyTypes, acceptsHostKey, env: {} };
}
