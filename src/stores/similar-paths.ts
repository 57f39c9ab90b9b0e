import { readdir } from "node:fs/promises";
import type { PathInfo, Store, StorePath } from "../nix/index.ts";
import { nameOf, narDigest, PATH_NAME, storeDirOf } from "../nix/index.ts";
import { MAX_DELTA_BYTES } from "./encoding/scripts.ts";
import type { LocalStore } from "./local-store.ts";

/** Most sources are called "source", so a store can have thousands of paths of one name. */
const MAX_CONSIDERED = 5000;
const MAX_ASKED = 16;
const MAX_SIZE_RATIO = 2;
const HASH_AND_DASH = 33;

/** A path's name without its version, such as `openssl-dev` for `openssl-3.5.1-dev`. */
export function familyOf(name: string): string {
  return name.replace(/-[^A-Za-z-][^-]*/g, "");
}

export function haveSimilarSizes(a: number, b: number): boolean {
  return a <= MAX_SIZE_RATIO * b && b <= MAX_SIZE_RATIO * a;
}

/**
 * Finds a base for a delta of each path: one of the same family, of which both stores have the very
 * same NAR. The far store pins those that it is asked about.
 */
export async function findBases(
  infos: readonly PathInfo[],
  local: LocalStore,
  far: Pick<Store, "pin" | "pathInfos">,
  signal: AbortSignal,
): Promise<Map<StorePath, PathInfo>> {
  const candidates = await localCandidates(infos, local, signal);
  const asked = [...new Set([...candidates.values()].flat().map(({ path }) => path))];
  const present = asked.length > 0 ? [...(await far.pin(asked))] : [];
  const farInfos = present.length > 0 ? await far.pathInfos(present) : [];
  const isSame = ({ path, narHash }: PathInfo): boolean =>
    farInfos.some(
      (info) => info.path === path && narDigest(info.narHash).equals(narDigest(narHash)),
    );
  const bases = new Map<StorePath, PathInfo>();
  for (const [path, likeliest] of candidates) {
    const base = likeliest.find(isSame);
    if (base) bases.set(path, base);
  }
  return bases;
}

/** For each path, those nearest in size first, and of those the latest. */
async function localCandidates(
  infos: readonly PathInfo[],
  local: LocalStore,
  signal: AbortSignal,
): Promise<Map<StorePath, PathInfo[]>> {
  const [first] = infos;
  if (!first || !local.realDir) return new Map();
  const family = (path: StorePath): string => familyOf(nameOf(path));
  const families = new Set(infos.map(({ path }) => family(path)));
  const wanted = new Set(infos.map(({ path }) => path));
  const onDisk = (await readdir(local.realDir).catch(() => []))
    .filter((name) => PATH_NAME.test(name) && families.has(familyOf(name.slice(HASH_AND_DASH))))
    .map((name) => `${storeDirOf(first.path)}/${name}` as StorePath)
    .filter((path) => !wanted.has(path))
    .slice(0, MAX_CONSIDERED);
  if (onDisk.length === 0) return new Map();
  const known = await local.use(signal, async (store) =>
    store.pathInfos([...(await store.validPaths(onDisk))]),
  );
  const likeliest = ({ path, narSize }: PathInfo): PathInfo[] => {
    const distance = (other: PathInfo): number => Math.abs(other.narSize - narSize);
    return known
      .filter(
        (other) => other.narSize <= MAX_DELTA_BYTES && haveSimilarSizes(other.narSize, narSize),
      )
      .filter((other) => family(other.path) === family(path))
      .sort((a, b) => distance(a) - distance(b) || (b.registeredAt ?? 0) - (a.registeredAt ?? 0))
      .slice(0, MAX_ASKED);
  };
  return new Map(infos.map((info) => [info.path, likeliest(info)]));
}
