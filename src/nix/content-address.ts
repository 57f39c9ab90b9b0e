import { createHash } from "node:crypto";
import type { PathInfo } from "./path-info.ts";
import { fromNix32, nameOf, nix32, type StorePath, storeDirOf } from "./store-path.ts";

const PATH_HASH_BYTES = 20;

const sha256 = (text: string): Buffer => createHash("sha256").update(text).digest();

/**
 * Whether the path is the one that its `ca` and references lead to. An import checks only the
 * contents against `ca`.
 */
export function matchesContentAddress(info: PathInfo): boolean {
  return info.path === contentAddressedPath(info);
}

/** The path with the same directory and name that `ca` and the references lead to. */
export function contentAddressedPath({
  path,
  ca,
  references,
}: Pick<PathInfo, "path" | "ca" | "references">): StorePath | undefined {
  const [, method, digits] =
    /^(text:sha256|fixed:(?:r:|git:)?[a-z0-9]+):([0-9a-df-np-sv-z]+)$/.exec(ca) ?? [];
  if (!method || !digits) return undefined;
  const hash = fromNix32(digits).toString("hex");
  const others = references.filter((reference) => reference !== path).sort();
  const self = others.length < references.length ? ["self"] : [];
  let origin: string[];
  if (method === "text:sha256") origin = ["text", ...others, "sha256", hash];
  else if (method === "fixed:r:sha256") origin = ["source", ...others, ...self, "sha256", hash];
  else
    origin = [
      "output:out:sha256",
      sha256(`${method.replace(":", ":out:")}:${hash}:`).toString("hex"),
    ];
  return makeStorePath(origin, storeDirOf(path), nameOf(path));
}

/** `origin` is the kind of path, its references and its hash, in Nix's order. */
export function makeStorePath(
  origin: readonly string[],
  storeDir: string,
  name: string,
): StorePath {
  const folded = Buffer.alloc(PATH_HASH_BYTES);
  for (const [index, byte] of sha256([...origin, storeDir, name].join(":")).entries()) {
    folded.writeUInt8(folded.readUInt8(index % PATH_HASH_BYTES) ^ byte, index % PATH_HASH_BYTES);
  }
  return `${storeDir}/${nix32(folded)}-${name}` as StorePath;
}
