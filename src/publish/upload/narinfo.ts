import { baseNameOf, nix32, type PathInfo, type StorePath } from "../../nix/index.ts";

/** These two fields come from builders, and a line break in one would add fields of its own. */
const SIGNATURE = /^[!-9;-~]+:[A-Za-z0-9+/]+=*$/;
const CONTENT_ADDRESS = /^(text|fixed):[!-~]+$/;

/** A compressed NAR in a cache. */
export interface NarFile {
  readonly key: string;
  readonly compression: string;
  /** SHA-256, in Nix's base 32. */
  readonly hash: string;
  readonly size: number;
}

export function narinfoKey(path: StorePath): string {
  return `${baseNameOf(path).slice(0, 32)}.narinfo`;
}

/** The NAR hash in Nix's base 32, whichever spelling the store used. */
export function narHashDigits({ narHash }: PathInfo): string {
  const digits = narHash.replace(/^sha256:/, "");
  return digits.length === 64 ? nix32(Buffer.from(digits, "hex")) : digits;
}

export function formatNarinfo(info: PathInfo, file: NarFile, signature: string): Buffer {
  const signatures = new Set([...info.signatures.filter((sig) => SIGNATURE.test(sig)), signature]);
  const lines = [
    `StorePath: ${info.path}`,
    `URL: ${file.key}`,
    `Compression: ${file.compression}`,
    `FileHash: sha256:${file.hash}`,
    `FileSize: ${file.size}`,
    `NarHash: sha256:${narHashDigits(info)}`,
    `NarSize: ${info.narSize}`,
    // Nix needs the space even if the list is empty.
    `References: ${info.references.map(baseNameOf).sort().join(" ")}`,
    ...(info.deriver ? [`Deriver: ${baseNameOf(info.deriver)}`] : []),
    ...[...signatures].map((sig) => `Sig: ${sig}`),
    ...(CONTENT_ADDRESS.test(info.ca) ? [`CA: ${info.ca}`] : []),
  ];
  return Buffer.from(`${lines.join("\n")}\n`);
}
