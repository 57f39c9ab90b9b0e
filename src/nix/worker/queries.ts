import type { BasicDerivation } from "../derivation.ts";
import { unparseDerivation } from "../derivation-hash.ts";
import type { DerivedPath } from "../derived-path.ts";
import { type PathInfo, readPathInfo } from "../path-info.ts";
import { nameOf, readOptionalPath, readPath, readPaths, type StorePath } from "../store-path.ts";
import type { WireReader } from "../wire/read.ts";
import { message, str, strings, u64 } from "../wire/write.ts";
import { WorkerOp } from "./protocol.ts";

/** One operation of the worker protocol, for `WorkerStore.perform`. */
export interface WorkerRequest<T> {
  readonly bytes: Buffer;
  /** Sent in frames after `bytes`. */
  readonly data?: AsyncIterable<Buffer> | Iterable<Buffer>;
  readResult(reader: WireReader): Promise<T>;
}

/** What a store would have to do to make some paths valid. */
export interface MissingPaths {
  readonly willBuild: readonly StorePath[];
  readonly willSubstitute: readonly StorePath[];
  readonly unknown: readonly StorePath[];
  readonly downloadSize: number;
  readonly narSize: number;
}

/** Contents whose path the store works out. */
export interface NewContent {
  readonly name: string;
  /** Such as `text:sha256` or `fixed:r:sha256`. */
  readonly method: string;
  readonly references: readonly StorePath[];
  readonly data: AsyncIterable<Buffer> | Iterable<Buffer>;
}

/** The .drv of a derivation without input derivations. Only the name of `drvPath` is used. */
export function derivationFile(drvPath: StorePath, derivation: BasicDerivation): NewContent {
  const data = [Buffer.from(unparseDerivation(derivation), "latin1")];
  return { name: nameOf(drvPath), method: "text:sha256", references: derivation.inputs, data };
}

export function addToStore(content: NewContent): WorkerRequest<PathInfo> {
  const { name, method, references, data } = content;
  const repair = u64(false);
  return {
    bytes: message(u64(WorkerOp.AddToStore), str(name), str(method), strings(references), repair),
    data,
    readResult: async (reader) => readPathInfo(reader, await readPath(reader)),
  };
}

/** Makes a symbolic link to a store path a root of the collector, for as long as it exists. */
export function addIndirectRoot(link: string): WorkerRequest<number> {
  const bytes = message(u64(WorkerOp.AddIndirectRoot), str(link));
  return { bytes, readResult: (reader) => reader.u64() };
}

export function addSignatures(path: StorePath, signatures: string[]): WorkerRequest<number> {
  const bytes = message(u64(WorkerOp.AddSignatures), str(path), strings(signatures));
  return { bytes, readResult: (reader) => reader.u64() };
}

export function queryMissing(targets: readonly DerivedPath[]): WorkerRequest<MissingPaths> {
  return {
    bytes: message(u64(WorkerOp.QueryMissing), strings(targets.map(({ text }) => text))),
    readResult: async (reader) => ({
      willBuild: await readPaths(reader),
      willSubstitute: await readPaths(reader),
      unknown: await readPaths(reader),
      downloadSize: await reader.u64(),
      narSize: await reader.u64(),
    }),
  };
}

export function queryPathFromHashPart(hashPart: string): WorkerRequest<StorePath | undefined> {
  const bytes = message(u64(WorkerOp.QueryPathFromHashPart), str(hashPart));
  return { bytes, readResult: readOptionalPath };
}

export function querySubstitutablePaths(paths: readonly StorePath[]): WorkerRequest<StorePath[]> {
  const bytes = message(u64(WorkerOp.QuerySubstitutablePaths), strings(paths));
  return { bytes, readResult: readPaths };
}

export function queryReferrers(path: StorePath): WorkerRequest<StorePath[]> {
  return { bytes: message(u64(WorkerOp.QueryReferrers), str(path)), readResult: readPaths };
}

export function queryValidDerivers(path: StorePath): WorkerRequest<StorePath[]> {
  return { bytes: message(u64(WorkerOp.QueryValidDerivers), str(path)), readResult: readPaths };
}

/** Deletes these paths, or any that are dead until that many bytes are freed. */
export function collectGarbage(
  what: { paths: readonly StorePath[] } | { bytes: number },
): WorkerRequest<void> {
  const [deleteDead, deleteSpecific, ignoreLiveness] = [u64(2), u64(3), u64(false)];
  const [noLimit, obsolete] = [Buffer.alloc(8, 0xff), Buffer.alloc(3 * 8)];
  const options =
    "paths" in what
      ? [deleteSpecific, strings(what.paths), ignoreLiveness, noLimit, obsolete]
      : [deleteDead, strings([]), ignoreLiveness, u64(Math.ceil(what.bytes)), obsolete];
  return {
    bytes: message(u64(WorkerOp.CollectGarbage), ...options),
    async readResult(reader) {
      await reader.texts(); // the deleted paths
      await reader.exactly(2 * 8); // bytes freed, and an obsolete field
    },
  };
}
