import { ssh2 } from "./ssh2-library.ts";

/** Whether the file holds a private key that needs no passphrase, agent or device. */
export function isPlainPrivateKey(file: Buffer): boolean {
  const key = ssh2().utils.parseKey(file);
  return !(key instanceof Error) && key?.isPrivateKey?.() === true;
}

/** The public half of a private key, as the base64 in the middle of a public-key line. */
export function publicKeyOf(file: Buffer): string | undefined {
  const key = ssh2().utils.parseKey(file);
  return key instanceof Error ? undefined : key.getPublicSSH().toString("base64");
}

/** An ed25519 pair in OpenSSH's forms. */
export function generateHostKey(): { private: string; public: string } {
  for (;;) {
    // ssh2 strips leading zero bytes from the public key, which spoils about one pair in 256.
    const pair = ssh2().utils.generateKeyPairSync("ed25519");
    if (isPlainPrivateKey(Buffer.from(pair.private))) return pair;
  }
}
