import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import ssh2 from "ssh2";
import { decodeHostKey } from "./public-key.ts";
import { isPlainPrivateKey } from "./resolve-login.ts";
import { type Login, Ssh2Connection } from "./ssh2-connection.ts";
import { Ssh2Transport } from "./ssh2-pool.ts";
import type { Destination, Timeouts, Transport } from "./transport.ts";

const KEY_TYPES: Record<string, string> = { ED25519: "ssh-ed25519", ECDSA: "ecdsa-sha2-nistp256", RSA: "ssh-rsa" };

/** Logs in with exactly the destination's two keys. No configuration file has a say. */
export function directTransport(destination: Destination, timeouts: Timeouts): Transport {
  const { type, blob } = decodeHostKey(destination.hostKey ?? "");
  return new Ssh2Transport(
    login(destination, [type], (offered) => offered.equals(blob)),
    timeouts,
  );
}

/** Logs in to a host whose key has one of the fingerprints in `listing`, as `ssh-keygen -l` prints them. Returns that key. */
export async function findHostKey(destination: Destination, listing: string, timeouts: Timeouts): Promise<string> {
  const lines = [...listing.matchAll(/SHA256:([A-Za-z0-9+/]{43})(?:.*\((\w+)\))?/g)];
  const types = lines.flatMap(([, , kind = ""]) => KEY_TYPES[kind] ?? Object.values(KEY_TYPES));
  let found = "";
  const accepts = (blob: Buffer): boolean => {
    const fingerprint = createHash("sha256").update(blob).digest("base64").replace(/=+$/, "");
    if (!lines.some(([, listed]) => listed === fingerprint)) return false;
    found = `${blob.toString("latin1", 4, 4 + blob.readUInt32BE(0))} ${blob.toString("base64")}`;
    return true;
  };
  (await Ssh2Connection.open(login(destination, types, accepts), timeouts)).close();
  return Buffer.from(found).toString("base64");
}

/** An ed25519 pair in OpenSSH's forms. */
export function generateHostKey(): { private: string; public: string } {
  for (;;) {
    // ssh2 strips leading zero bytes from the public key, which spoils about one pair in 256.
    const pair = ssh2.utils.generateKeyPairSync("ed25519");
    if (isPlainPrivateKey(Buffer.from(pair.private))) return pair;
  }
}

function login(
  { host, port = 22, user = "root", sshKey = "" }: Destination,
  hostKeyTypes: string[],
  acceptsHostKey: Login["acceptsHostKey"],
): Login {
  const key = readFileSync(sshKey);
  if (!isPlainPrivateKey(key)) throw new Error(`${sshKey} is not an SSH private key without a passphrase`);
  return { host, port, user, privateKeys: [key], hostKeyTypes, acceptsHostKey };
}
