import { brotliDecompressSync, gunzipSync } from "node:zlib";
import { baseNameOf, nix32, type PathInfo } from "../../nix/index.ts";
import { MAX_GET_BYTES, type ObjectStore } from "./object-store.ts";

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

/** What one narinfo says of other objects. Paths are given by their base names. */
export interface NarinfoLinks {
  readonly url: string;
  readonly references: readonly string[];
  readonly deriver: string | undefined;
}

/** The part of a path, or of its base name, under which a cache knows it. */
export function hashPartOf(path: string): string {
  return path.slice(path.lastIndexOf("/") + 1).slice(0, 32);
}

/** Returns nothing if the cache lacks the path. Throws for any answer but that path's narinfo. */
export async function readNarinfo(
  store: Pick<ObjectStore, "get">,
  hashPart: string,
  signal: AbortSignal,
): Promise<NarinfoLinks | undefined> {
  const key = `${hashPart}.narinfo`;
  const bytes = await store.get(key, signal);
  if (!bytes) return undefined;
  const text = decoded(bytes);
  const field = (name: string): string | undefined =>
    new RegExp(`^${name}: *(.*)$`, "m").exec(text)?.[1];
  const url = field("URL");
  if (!url || !field("NarHash") || hashPartOf(field("StorePath") ?? "") !== hashPart)
    throw new Error(
      `the answer for ${key} is not that path's narinfo. Does the server want a login?`,
    );
  return { url, references: field("References")?.match(/\S+/g) ?? [], deriver: field("Deriver") };
}

/** Nix can be told to compress narinfos, in these ways among others. */
function decoded(bytes: Buffer): string {
  if (bytes.includes("StorePath: ") && !bytes.includes(0)) return bytes.toString();
  for (const decompress of [gunzipSync, brotliDecompressSync]) {
    try {
      return decompress(bytes, { maxOutputLength: MAX_GET_BYTES }).toString();
    } catch {}
  }
  return "";
}

/** The NAR hash in Nix's base 32, whichever spelling the store used. */
export function narHashDigits({ narHash }: PathInfo): string {
  const digits = narHash.replace(/^sha256:/, "");
  return digits.length === 64 ? nix32(Buffer.from(digits, "hex")) : digits;
}

export function formatNarinfo(info: PathInfo, file: NarFile, own: readonly string[]): Buffer {
  const signatures = new Set([...info.signatures.filter((sig) => SIGNATURE.test(sig)), ...own]);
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
