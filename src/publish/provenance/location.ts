import { baseNameOf, narDigest, nix32, type StorePath } from "../../nix/index.ts";

const PATH_HASH_LENGTH = 32;
const SUFFIX = ".intoto.jsonl";

export function pathHashOf(path: StorePath): string {
  return baseNameOf(path).slice(0, PATH_HASH_LENGTH);
}

/** The NAR hash is part of the key, so a rebuild that differs cannot replace an envelope. */
export function cacheKeyOf(path: StorePath, narHash: string): string {
  return `provenance/${pathHashOf(path)}/${nix32(narDigest(narHash))}${SUFFIX}`;
}

/** The name of the same envelope in the state directory. */
export function fileNameOf(path: StorePath, narHash: string): string {
  return `${pathHashOf(path)}-${nix32(narDigest(narHash))}${SUFFIX}`;
}
