import { rm } from "node:fs/promises";
import {
  type BasicDerivation,
  type PathData,
  type PathInfo,
  type Store,
  type StorePath,
  storeDirOf,
  type WorkerStore,
} from "../nix/index.ts";
import {
  type LocalNix,
  OWN_STORE_SETTINGS,
  openLocalStore,
  serveLocalStore,
  withSettings,
} from "./builders/local-nix.ts";
import { type Loan, type Session, SessionPool } from "./builders/session-pool.ts";
import { findPin, newProbePath } from "./builders/store-probe.ts";

const PEER = "the local store";
/** It also waits on slow builders and on other processes' locks, so the builder's own limit must come first. */
const STALL_MS = 60 * 60_000;
const MAX_CACHED_INFOS = 20_000;

export interface StoreLocation {
  readonly uri: string;
  readonly stateDir: string;
  /** False for a binary cache. */
  readonly isLocal?: boolean;
}

/** The store that a build's inputs come from and its outputs go to. It owns its client's sessions, here and on builders. */
export class ClientStore {
  readonly sessions: SessionPool<WorkerStore>;
  readonly stateDir: string;
  readonly #exports: Pick<SessionPool<Store>, "close"> & {
    borrow(signal: AbortSignal): Promise<Loan<Store>>;
  };
  readonly #infos = new Map<StorePath, PathInfo>();
  /** Sessions whose temporary roots no longer count. */
  readonly #rootless = new WeakSet<Session>();
  #closeListeners: (() => void)[] | undefined = [];
  #latestLookUp: Promise<unknown> = Promise.resolve();

  constructor(
    readonly nix: LocalNix,
    { uri, stateDir, isLocal = true }: StoreLocation,
    /** Whether the store is that of a Nix process that offers us its builds. */
    readonly hooked = false,
  ) {
    // Nix's own hook checks no signatures. From Nix 2.36, only this setting lets an unsigned realisation be registered.
    const helper = withSettings(nix, {
      ...OWN_STORE_SETTINGS,
      ...(hooked && { "require-sigs": "false" }),
    });
    const options = { peer: PEER, stallMs: STALL_MS };
    this.stateDir = stateDir;
    this.sessions = new SessionPool(() => openLocalStore(helper, uri, options));
    this.#exports = isLocal
      ? this.sessions
      : new SessionPool(() => serveLocalStore(helper, uri, options));
  }

  onClose(listener: () => void): void {
    if (this.#closeListeners) this.#closeListeners.push(listener);
    else queueMicrotask(listener);
  }

  close(): void {
    this.sessions.close();
    this.#exports.close();
    for (const listener of this.#closeListeners ?? []) listener();
    this.#closeListeners = undefined;
  }

  /**
   * Lends a session for importing a derivation's outputs. An import makes its path a temporary root of the session, and
   * after a hook's exit that would stop the user from deleting it. The asking Nix has roots of its own on the outputs
   * whose paths it knows, so for those the session's file of roots is removed. For others the session is ended.
   */
  receive(
    { outputs }: BasicDerivation,
    signal: AbortSignal,
    work: (store: WorkerStore) => Promise<void>,
  ): Promise<void> {
    const known = outputs.every(({ path }) => path) ? outputs[0]?.path : undefined;
    const importAndUnpin = async (session: Session<WorkerStore>): Promise<void> => {
      await work(session.store);
      if (!this.hooked || this.#rootless.has(session)) return;
      if (!known || !(await this.#removeRoots(session, storeDirOf(known))))
        await session.store.connection.end();
    };
    return this.sessions.use(
      signal,
      importAndUnpin,
      (session) => known !== undefined || !this.#rootless.has(session),
    );
  }

  async #removeRoots(session: Session<WorkerStore>, storeDir: string): Promise<boolean> {
    const marker = newProbePath(storeDir);
    await session.store.pin([marker]);
    const pin = await findPin(this.stateDir, marker);
    if (typeof pin !== "object") return false;
    await rm(pin.file, { force: true });
    this.#rootless.add(session);
    return true;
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
    const found =
      unknown.length > 0
        ? await this.sessions.use(signal, ({ store }) => store.pathInfos(unknown))
        : [];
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
      next = infos
        .flatMap(({ references }) => references)
        .filter((path) => !seen.has(path) && seen.add(path));
    }
    return closure;
  }

  async *export(infos: readonly PathInfo[], signal: AbortSignal): AsyncGenerator<PathData> {
    const { session, giveBack } = await this.#exports.borrow(signal);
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
