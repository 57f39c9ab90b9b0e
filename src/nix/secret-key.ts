import { createPrivateKey, createPublicKey, type KeyObject, sign } from "node:crypto";
import type { PathInfo } from "./path-info.ts";
import { realisationFingerprint } from "./realisation.ts";
import { nix32, type StorePath } from "./store-path.ts";

/** What comes before the seed of an Ed25519 key in PKCS #8. */
const PKCS8_PREFIX = Buffer.from("302e020100300506032b657004220420", "hex");
const SEED_BYTES = 32;

/** A key from `nix-store --generate-binary-cache-key`. Printing it shows no secret. */
export class SecretKey {
  readonly name: string;
  /** As in `trusted-public-keys`. */
  readonly publicKey: string;
  readonly #key: KeyObject;

  /** No error quotes the text. */
  constructor(text: string) {
    const [, name, base64 = ""] = /^([^:\s]+):([A-Za-z0-9+/]+=*)$/.exec(text.trim()) ?? [];
    const bytes = Buffer.from(base64, "base64");
    if (name && bytes.length === SEED_BYTES) throw new Error("that is a public key");
    if (!name || bytes.length !== 2 * SEED_BYTES) {
      throw new Error("expected a key from nix-store --generate-binary-cache-key");
    }
    const der = Buffer.concat([PKCS8_PREFIX, bytes.subarray(0, SEED_BYTES)]);
    this.name = name;
    this.publicKey = `${name}:${bytes.subarray(SEED_BYTES).toString("base64")}`;
    this.#key = createPrivateKey({ key: der, format: "der", type: "pkcs8" });
    const derived = createPublicKey(this.#key).export({ format: "der", type: "spki" });
    if (!derived.subarray(-SEED_BYTES).equals(bytes.subarray(SEED_BYTES))) {
      throw new Error("the key is damaged: its two halves do not match");
    }
  }

  signPath({ path, narHash, narSize, references }: PathInfo): string {
    const digits = narHash.replace(/^sha256:/, "");
    const hash = digits.length === 64 ? nix32(Buffer.from(digits, "hex")) : digits;
    return this.#sign(`1;${path};sha256:${hash};${narSize};${references.toSorted()}`);
  }

  signRealisation(id: string, path: StorePath): string {
    return this.#sign(realisationFingerprint(id, path));
  }

  /** The bytes must begin in a way that no path's or realisation's fingerprint can. */
  signBytes(bytes: Buffer): Buffer {
    return sign(null, bytes, this.#key);
  }

  #sign(fingerprint: string): string {
    return `${this.name}:${this.signBytes(Buffer.from(fingerprint)).toString("base64")}`;
  }
}
