import {
  dependenciesFirst,
  nixSays,
  type PathData,
  type PathInfo,
  type Store,
  StoreError,
  type StorePath,
} from "../nix/index.ts";

/** Where paths can be copied from. Its owner holds them meanwhile. */
export interface PathSource {
  /** Fails if it lacks one of the paths. The order of the answers is not that of the paths. */
  infos(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]>;
  validPaths(paths: readonly StorePath[], signal: AbortSignal): Promise<Set<StorePath>>;
  /** Streams the paths in the given order. */
  export(infos: readonly PathInfo[], signal: AbortSignal): AsyncIterable<PathData>;
  /** Throws `DamagedPathError` if its copy of the path is not what its own records say. */
  verify(info: PathInfo, signal: AbortSignal): Promise<void>;
}

export class DamagedPathError extends Error {}

export interface CopyOptions {
  readonly signal: AbortSignal;
  /** Called for each path once it is valid in the store that receives it. */
  onCopied?(info: PathInfo): void;
  /** Is tried first, in place of `to`. The paths that it does not deliver are then sent whole. */
  readonly via?: Pick<Store, "importPaths"> | undefined;
}

/**
 * Copies paths from one store to another, references first. Every such copy goes through here. If
 * it fails on a path that is damaged at the source, that is the error, so the receiver is not
 * blamed.
 */
export async function copyPaths(
  from: Pick<PathSource, "export"> & Partial<Pick<PathSource, "verify">>,
  to: Pick<Store, "importPaths">,
  infos: readonly PathInfo[],
  { signal, onCopied, via }: CopyOptions,
): Promise<void> {
  const left = new Map(infos.map((info) => [info.path, info]));
  const confirm = (info: PathInfo): void => {
    left.delete(info.path);
    onCopied?.(info);
  };
  const tried = via?.importPaths(from.export(dependenciesFirst(infos), signal), confirm);
  if (tried) await tried.catch(() => signal.throwIfAborted());
  if (left.size === 0) return;
  const unconfirmed = new Set<PathInfo["path"]>();
  async function* sent(): AsyncGenerator<PathData> {
    for await (const data of from.export(dependenciesFirst([...left.values()]), signal)) {
      unconfirmed.add(data.info.path);
      yield data;
    }
  }
  try {
    await to.importPaths(sent(), (info) => {
      unconfirmed.delete(info.path);
      onCopied?.(info);
    });
  } catch (error) {
    const isGarbled = error instanceof StoreError && error.kind === "garbled";
    const suspects = isGarbled || nixSays("importMismatch", error) ? infos : [];
    for (const info of suspects) if (unconfirmed.has(info.path)) await from.verify?.(info, signal);
    throw error;
  }
}
