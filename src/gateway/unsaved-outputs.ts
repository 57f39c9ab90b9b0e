import type { PathData, PathInfo, StorePath } from "../nix/index.ts";
import type { PathSource } from "../stores/index.ts";

interface UnsavedOutput {
  readonly info: PathInfo;
  /** Rejects if the builder's copy is lost first. */
  readonly saved: Promise<void>;
}

/** Offers a store's paths, and with them the outputs that are still on their way from builders. */
export class UnsavedOutputs implements PathSource {
  readonly #outputs = new Map<StorePath, UnsavedOutput>();

  constructor(readonly store: PathSource) {}

  /** Offers the paths until `saving` settles. */
  add(infos: readonly PathInfo[], saving: Promise<void>): void {
    const added = infos.filter(({ path }) => !this.#outputs.has(path));
    const saved = saving
      .finally(() => {
        for (const { path } of added) this.#outputs.delete(path);
      })
      .catch(() => Promise.reject(new Error("a machine was lost with the only copy of an input")));
    saved.catch(() => {});
    for (const info of added) this.#outputs.set(info.path, { info, saved });
  }

  has(path: StorePath): boolean {
    return this.#outputs.has(path);
  }

  /** A promise for each of the paths that is not in the store yet. */
  savesOf(paths: readonly StorePath[]): Promise<void>[] {
    return paths.flatMap((path) => this.#outputs.get(path)?.saved ?? []);
  }

  async infos(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]> {
    const unsaved = paths.flatMap((path) => this.#outputs.get(path)?.info ?? []);
    const others = unsaved.length === 0 ? paths : paths.filter((path) => !this.#outputs.has(path));
    return [...unsaved, ...(await this.store.infos(others, signal))];
  }

  validPaths(paths: readonly StorePath[], signal: AbortSignal): Promise<Set<StorePath>> {
    return this.store.validPaths(paths, signal);
  }

  verify(info: PathInfo, signal: AbortSignal): Promise<void> {
    return this.store.verify(info, signal);
  }

  async *export(infos: readonly PathInfo[], signal: AbortSignal): AsyncGenerator<PathData> {
    const paths = infos.map(({ path }) => path);
    await Promise.all(this.savesOf(paths));
    // The store's own records carry the gateway's signature.
    const stored = new Map(
      (await this.store.infos(paths, signal)).map((info) => [info.path, info]),
    );
    yield* this.store.export(
      infos.map((info) => stored.get(info.path) ?? info),
      signal,
    );
  }
}
