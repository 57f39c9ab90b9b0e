import { createPublicKey, type KeyObject, verify } from "node:crypto";

/** What comes before an Ed25519 key in a SubjectPublicKeyInfo. */
const SPKI_PREFIX = Buffer.from("302a300506032b6570032100", "hex");
const KEY_BYTES = 32;

/** A key as in Nix's `trusted-public-keys`. */
export class PublicKey {
  readonly name: string;
  readonly #key: KeyObject;

  /** No error quotes the text, which may be a secret key given by mistake. */
  constructor(text: string) {
    const [, name, base64 = ""] = /^([^:\s]+):([A-Za-z0-9+/]+=*)$/.exec(text.trim()) ?? [];
    const bytes = Buffer.from(base64, "base64");
    if (name && bytes.length === 2 * KEY_BYTES) {
      throw new Error("that is a secret key. Give the public one");
    }
    if (!name || bytes.length !== KEY_BYTES) {
      throw new Error("expected NAME:BASE64, as in trusted-public-keys");
    }
    const der = Buffer.concat([SPKI_PREFIX, bytes]);
    this.name = name;
    this.#key = createPublicKey({ key: der, format: "der", type: "spki" });
  }

  hasSigned(bytes: Buffer, signature: Buffer): boolean {
    return verify(null, bytes, this.#key, signature);
  }
}
