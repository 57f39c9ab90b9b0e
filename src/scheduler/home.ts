import type { PathData, PathInfo, StorePath, WorkerStore } from "../nix/index.ts";
import { type LocalNix, openLocalStore } from "./farm/local-nix.ts";
import { SessionPool } from "./farm/sessions.ts";

const PEER = "the local store";
/** It also waits on slow builders and on other processes' locks, so the builder's own limit must come first. */
const STALL_MS = 60 * 60_000;
const MAX_CACHED_INFOS = 20_000;

/** The store that a build's inputs come from and its outputs go to. */
export class Home {
  readonly sessions: SessionPool<WorkerStore>;
  readonly #infos = new Map<StorePath, PathInfo>();
  #latestLookUp: Promise<unknown> = Promise.resolve();

  constructor(
    nix: LocalNix,
    store: string,
    readonly stateDir: string,
  ) {
    this.sessions = new SessionPool(() => openLocalStore(nix, store, { peer: PEER, stallMs: STALL_MS }));
  }

  /** Describes paths that the asking Nix keeps valid. Look-ups take turns, since a burst of builds mostly asks the same. */
  async infos(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]> {
    const known = paths.flatMap((path) => this.#infos.get(path) ?? []);
    if (known.length === paths.length) return known;
    const infos = this.#latestLookUp.then(() => this.#lookUp(paths, signal));
    this.#latestLookUp = infos.catch(() => {});
    return infos;
  }

  async #lookUp(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]> {
    const known = paths.flatMap((path) => this.#infos.get(path) ?? []);
    const unknown = paths.filter((path) => !this.#infos.has(path));
    const found = unknown.length > 0 ? await this.sessions.use(signal, ({ store }) => store.pathInfos(unknown)) : [];
    for (const info of found) this.remember(info);
    const absent = unknown.find((path, index) => found[index]?.path !== path);
    if (absent) throw new Error(`${absent} is missing from ${PEER}`);
    return [...known, ...found];
  }

  async closure(roots: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]> {
    const closure: PathInfo[] = [];
    const seen = new Set(roots);
    for (let next = [...seen]; next.length > 0; ) {
      const infos = await this.infos(next, signal);
      for (const info of infos) closure.push(info);
      next = infos.flatMap(({ references }) => references).filter((path) => !seen.has(path) && seen.add(path));
    }
    return closure;
  }

  async *export(infos: readonly PathInfo[], signal: AbortSignal): AsyncGenerator<PathData> {
    const { session, giveBack } = await this.sessions.borrow(signal);
    try {
      yield* session.store.exportPaths(infos);
    } finally {
      giveBack();
    }
  }

  remember(info: PathInfo): void {
    if (this.#infos.size >= MAX_CACHED_INFOS) this.#infos.clear();
    this.#infos.set(info.path, info);
  }

  /** To be called when paths may have been deleted. */
  forget(): void {
    this.#infos.clear();
  }
}
