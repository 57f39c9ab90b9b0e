import { createHash } from "node:crypto";
import { LRUCache } from "lru-cache";
import pLimit from "p-limit";
import {
  type NixConfig,
  narDigest,
  type PathData,
  type PathInfo,
  type Store,
  StoreError,
  type StorePath,
  type WorkerStore,
} from "../nix/index.ts";
import type { Clock } from "../time/index.ts";
import { DamagedPathError, type PathSource } from "./copy-paths.ts";
import { Holds } from "./holds.ts";
import {
  type LocalNix,
  OWN_STORE_SETTINGS,
  openLocalStore,
  serveLocalStore,
  withSettings,
} from "./local-nix.ts";
import { SessionPool } from "./session-pool.ts";

const PEER = "the local store";
/** It also waits for slow builders and for locks, so the limit for builders must come first. */
const STALL_MS = 60 * 60_000;
const MAX_CACHED_INFOS = 20_000;
/** Each is a Nix process of about 4 MB. */
const USUAL_MAX_SESSIONS = 16;

/** A store of this host, and the Nix that opens it. */
export interface LocalStoreAddress {
  readonly uri: string;
  readonly nix: LocalNix;
  /** Where its paths are on the disk. Without it, no base for a delta is sought there. */
  readonly realDir?: string | undefined;
}

/** Where a local store keeps its paths and its state. */
export interface StoreDirectories {
  readonly realDir: string;
  readonly stateDir: string;
}

/** For a store that nothing but Drover writes to or collects. */
export interface OwnStoreOptions {
  /** Asked whenever a session starts. */
  moreSettings(): NixConfig;
  /** Removes a damaged path, and returns what its user should do. */
  drop(path: StorePath): Promise<string>;
}

export function isBinaryCache(uri: string): boolean {
  return /^(file|https?|s3):\/\//.test(uri);
}

/**
 * A store on this host: that of a Nix command that uses the hook, or the gateway's. It owns the Nix
 * processes through which we reach that store, and our holds on it.
 */
export class LocalStore implements PathSource, LocalStoreAddress {
  readonly uri: string;
  readonly nix: LocalNix;
  readonly realDir: string | undefined;
  readonly sessions: SessionPool<WorkerStore>;
  /** For streams that go at a client's pace, so that slow clients cannot take every session. */
  readonly clientSessions: SessionPool<WorkerStore>;
  readonly holds: Holds;
  readonly #exportSessions: SessionPool<WorkerStore> | SessionPool<Store>;
  readonly #infos = new LRUCache<StorePath, PathInfo>({
    maxSize: MAX_CACHED_INFOS,
    sizeCalculation: () => 1,
  });
  /** Look-ups take turns, since the builds of a burst mostly ask about the same paths. */
  readonly #inTurn = pLimit(1);

  constructor(
    { uri, nix, realDir }: LocalStoreAddress,
    clock: Clock,
    readonly own?: OwnStoreOptions,
  ) {
    this.uri = uri;
    this.realDir = realDir;
    this.nix = withSettings(nix, OWN_STORE_SETTINGS);
    const options = { peer: PEER, stallMs: STALL_MS, clock };
    const open = (): Promise<WorkerStore> =>
      openLocalStore(withSettings(this.nix, own?.moreSettings() ?? {}), uri, options);
    this.sessions = new SessionPool(clock, open, USUAL_MAX_SESSIONS);
    this.clientSessions = new SessionPool(clock, open, USUAL_MAX_SESSIONS);
    this.holds = new Holds(this.sessions, !own && !isBinaryCache(uri));
    this.#exportSessions = isBinaryCache(uri)
      ? new SessionPool<Store>(clock, () => serveLocalStore(this.nix, uri, options))
      : this.sessions;
  }

  /** Borrows a session for one piece of work. */
  use<T>(signal: AbortSignal, work: (store: WorkerStore) => Promise<T>): Promise<T> {
    return this.sessions.use(signal, ({ store }) => work(store));
  }

  async infos(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]> {
    const known = paths.flatMap((path) => this.#infos.get(path) ?? []);
    return known.length === paths.length ? known : this.#inTurn(() => this.#lookUp(paths, signal));
  }

  knownInfo(path: StorePath): PathInfo | undefined {
    return this.#infos.get(path);
  }

  validPaths(paths: readonly StorePath[], signal: AbortSignal): Promise<Set<StorePath>> {
    return this.use(signal, (store) => store.validPaths(paths));
  }

  async *export(
    infos: readonly PathInfo[],
    signal: AbortSignal,
    sessions = this.#exportSessions,
  ): AsyncGenerator<PathData> {
    const { session, giveBack } = await sessions.borrow(signal);
    try {
      yield* session.store.exportPaths(infos);
    } finally {
      giveBack();
    }
  }

  /** Streams one NAR. Its last chunk is passed on only if the whole has the hash on record. */
  async *verifiedNar(
    info: PathInfo,
    signal: AbortSignal,
    sessions = this.#exportSessions,
  ): AsyncGenerator<Buffer> {
    const hash = createHash("sha256");
    let last: Buffer | undefined;
    try {
      for await (const { nar } of this.export([info], signal, sessions))
        for await (const chunk of nar) {
          if (last) yield last;
          hash.update(chunk);
          last = chunk;
        }
    } catch (error) {
      // A NAR is garbled if a file has changed its size.
      if (!(error instanceof StoreError && error.kind === "garbled")) throw error;
    }
    if (last && hash.digest().equals(narDigest(info.narHash))) return yield last;
    const remedy = (await this.own?.drop(info.path)) ?? 'Run "nix-store --repair-path" on it';
    throw new DamagedPathError(`${info.path} is damaged on the scheduler's host. ${remedy}`);
  }

  async verify(info: PathInfo, signal: AbortSignal): Promise<void> {
    for await (const _ of this.verifiedNar(info, signal));
  }

  /** Spares a later look-up of a path that has just been imported. */
  remember(info: PathInfo): void {
    this.#infos.set(info.path, info);
  }

  /** To be called when paths may have been deleted. */
  forget(): void {
    this.#infos.clear();
  }

  /** A session pins all that it has touched, so this comes before a deletion. */
  async renewSessions(): Promise<void> {
    await Promise.all([this.sessions.renew(), this.clientSessions.renew()]);
  }

  close(): void {
    this.clientSessions.close();
    this.sessions.close();
    this.#exportSessions.close();
  }

  async #lookUp(paths: readonly StorePath[], signal: AbortSignal): Promise<PathInfo[]> {
    const known = paths.flatMap((path) => this.#infos.get(path) ?? []);
    const unknown = paths.filter((path) => !this.#infos.has(path));
    if (unknown.length === 0) return known;
    const found = await this.use(signal, (store) => store.pathInfos(unknown));
    for (const info of found) this.remember(info);
    const absent = unknown.find((path, index) => found[index]?.path !== path);
    if (absent) throw new Error(`${absent} is missing from ${PEER}`);
    return [...known, ...found];
  }
}
