import { LRUCache } from "lru-cache";
import pLimit from "p-limit";
import type {
  NixConfig,
  PathData,
  PathInfo,
  Store,
  StorePath,
  WorkerStore,
} from "../../nix/index.ts";
import type { Clock } from "../../time/index.ts";
import {
  type LocalNix,
  OWN_STORE_SETTINGS,
  openLocalStore,
  serveLocalStore,
  withSettings,
} from "../builders/local-nix.ts";
import { type BorrowedSession, SessionPool } from "../builders/session-pool.ts";
import type { PathSource } from "../task/build-context.ts";

const PEER = "the local store";
/** It also waits for slow builders and for locks, so the limit for builders must come first. */
const STALL_MS = 60 * 60_000;
const MAX_CACHED_INFOS = 20_000;

export interface StoreLocation {
  readonly uri: string;
  /** False for a binary cache. */
  readonly isLocal?: boolean;
  /** Asked whenever a session starts. */
  readonly moreSettings?: () => NixConfig;
}

interface ExportSessions {
  borrow(signal: AbortSignal): Promise<BorrowedSession<Store>>;
  close(): void;
}

/**
 * A store on this host that holds a client's paths: that of a Nix command that uses the hook, or
 * the gateway's. It owns the Nix processes through which we reach that store.
 */
export class ClientStore implements PathSource {
  readonly uri: string;
  readonly nix: LocalNix;
  readonly sessions: SessionPool<WorkerStore>;
  readonly #exportSessions: ExportSessions;
  readonly #infos = new LRUCache<StorePath, PathInfo>({
    maxSize: MAX_CACHED_INFOS,
    sizeCalculation: () => 1,
  });
  /** Look-ups take turns, since the builds of a burst mostly ask about the same paths. */
  readonly #inTurn = pLimit(1);

  constructor(nix: LocalNix, { uri, isLocal = true, moreSettings }: StoreLocation, clock: Clock) {
    const helper = withSettings(nix, OWN_STORE_SETTINGS);
    this.uri = uri;
    this.nix = helper;
    const options = { peer: PEER, stallMs: STALL_MS, clock };
    this.sessions = new SessionPool(clock, () =>
      openLocalStore(withSettings(helper, moreSettings?.() ?? {}), uri, options),
    );
    this.#exportSessions = isLocal
      ? this.sessions
      : new SessionPool(clock, () => serveLocalStore(helper, uri, options));
  }

  async infos(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]> {
    const known = paths.flatMap((path) => this.#infos.get(path) ?? []);
    return known.length === paths.length ? known : this.#inTurn(() => this.#lookUp(paths, signal));
  }

  validPaths(paths: readonly StorePath[], signal: AbortSignal): Promise<Set<StorePath>> {
    return this.sessions.use(signal, ({ store }) => store.validPaths(paths));
  }

  async *export(infos: readonly PathInfo[], signal: AbortSignal): AsyncGenerator<PathData> {
    const { session, giveBack } = await this.#exportSessions.borrow(signal);
    try {
      yield* session.store.exportPaths(infos);
    } finally {
      giveBack();
    }
  }

  /** Spares a later look-up of a path that has just been imported. */
  remember(info: PathInfo): void {
    this.#infos.set(info.path, info);
  }

  /** To be called when paths may have been deleted. */
  forget(): void {
    this.#infos.clear();
  }

  close(): void {
    this.sessions.close();
    this.#exportSessions.close();
  }

  async #lookUp(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]> {
    const known = paths.flatMap((path) => this.#infos.get(path) ?? []);
    const unknown = paths.filter((path) => !this.#infos.has(path));
    if (unknown.length === 0) return known;
    const found = await this.sessions.use(signal, ({ store }) => store.pathInfos(unknown));
    for (const info of found) this.remember(info);
    const absent = unknown.find((path, index) => found[index]?.path !== path);
    if (absent) throw new Error(`${absent} is missing from ${PEER}`);
    return [...known, ...found];
  }
}
