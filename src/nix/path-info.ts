import { readOptionalPath, readPaths, type StorePath } from "./store-path.ts";
import { WireError, type WireReader } from "./wire/read.ts";
import { message, str, strings, u64 } from "./wire/write.ts";

/** No real path comes near 1 TiB. */
export const MAX_NAR_SIZE = 2 ** 40;
const MAX_FIELD = 4096;
const MAX_SIGNATURES = 1024;

export interface PathInfo {
  readonly path: StorePath;
  readonly deriver: StorePath | undefined;
  /** SHA-256, in whichever spelling the store used. Nix reads them all. */
  readonly narHash: string;
  readonly narSize: number;
  readonly references: readonly StorePath[];
  readonly signatures: readonly string[];
  /** The content address, or the empty string. */
  readonly ca: string;
  /** When its store registered it, in seconds since 1970, where the protocol tells. */
  readonly registeredAt?: number;
}

/** A path's info with its NAR, which must be read to its end before the next one. */
export interface PathData {
  readonly info: PathInfo;
  readonly nar: AsyncIterable<Buffer>;
}

export async function readNarHash(reader: WireReader): Promise<string> {
  const hash = await reader.text(MAX_FIELD);
  if (!/^(sha256:)?([0-9a-f]{64}|[0-9a-z]{52})$/.test(hash))
    throw new WireError("malformed NAR hash");
  return hash;
}

export function readSignatures(reader: WireReader): Promise<string[]> {
  return reader.list(() => reader.text(MAX_FIELD), MAX_SIGNATURES);
}

export function readContentAddress(reader: WireReader): Promise<string> {
  return reader.text(MAX_FIELD);
}

/**
 * Consumes what follows the path in the layout that the worker protocol and both AddToStoreNar
 * operations use.
 */
export async function readPathInfo(reader: WireReader, path: StorePath): Promise<PathInfo> {
  const deriver = await readOptionalPath(reader);
  const narHash = await readNarHash(reader);
  const references = await readPaths(reader);
  const registeredAt = await reader.u64();
  const narSize = await reader.u64(MAX_NAR_SIZE);
  await reader.bool(); // ultimate
  const signatures = await readSignatures(reader);
  return {
    path,
    deriver,
    narHash,
    narSize,
    references,
    signatures,
    registeredAt,
    ca: await readContentAddress(reader),
  };
}

/**
 * The inverse of `readPathInfo`. A copy has no registration time yet and is never "ultimately
 * trusted".
 */
export function encodePathInfo(info: PathInfo): Buffer {
  return encodeStoredPathInfo({ ...info, registeredAt: 0 });
}

/** For the answer to a query. */
export function encodeStoredPathInfo(info: PathInfo): Buffer {
  return message(
    str(info.deriver ?? ""),
    str(info.narHash),
    strings(info.references),
    u64(info.registeredAt ?? 0),
    u64(info.narSize),
    u64(false),
    strings(info.signatures),
    str(info.ca),
  );
}

/** Orders paths so that each comes after those of its references that are in the list. */
export function dependenciesFirst(infos: readonly PathInfo[]): PathInfo[] {
  const unvisited = new Map(infos.map((info) => [info.path, info]));
  const sorted: PathInfo[] = [];
  // An explicit stack, because a chain of references can be deeper than the call stack.
  const stack: { info: PathInfo; next: number }[] = [];
  const enter = (path: StorePath): void => {
    const info = unvisited.get(path);
    if (info && unvisited.delete(path)) stack.push({ info, next: 0 });
  };
  for (const { path } of infos) {
    enter(path);
    for (let top = stack.at(-1); top; top = stack.at(-1)) {
      const reference = top.info.references[top.next++];
      if (reference) enter(reference);
      else {
        sorted.push(top.info);
        stack.pop();
      }
    }
  }
  return sorted;
}

export function totalNarSize(infos: readonly Pick<PathInfo, "narSize">[]): number {
  return infos.reduce((sum, { narSize }) => sum + narSize, 0);
}

/** Consecutive paths of at most `mostBytes` together. A larger path is a batch by itself. */
export function* batchesOf(
  infos: readonly PathInfo[],
  mostBytes: number,
  isAlone: (info: PathInfo) => boolean = () => false,
): Generator<PathInfo[]> {
  let batch: PathInfo[] = [];
  let bytes = 0;
  for (const info of infos) {
    const size = isAlone(info) ? Number.POSITIVE_INFINITY : info.narSize;
    if (batch.length > 0 && bytes + size > mostBytes) {
      yield batch;
      batch = [];
      bytes = 0;
    }
    batch.push(info);
    bytes += size;
  }
  if (batch.length > 0) yield batch;
}
