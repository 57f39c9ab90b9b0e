import pLimit from "p-limit";
import type { StorePath, WorkerStore } from "../nix/index.ts";
import type { BorrowedSession, SessionPool } from "./session-pool.ts";

/** Keeps paths from a store's garbage collector until it is released. */
export interface Hold {
  /** The paths need not be valid yet. */
  add(paths: readonly StorePath[]): Promise<void>;
  /** Further calls do nothing. */
  release(): void;
  readonly paths: ReadonlySet<StorePath>;
}

/**
 * Owns the holds on one local store. Their paths are temporary roots of one shared session, which
 * ends with the last hold. A store that only we collect needs those roots only while we do.
 */
export class Holds {
  readonly #holds = new Set<Set<StorePath>>();
  readonly #inTurn = pLimit(1);
  #rootsSession: Promise<BorrowedSession<WorkerStore>> | undefined;
  #collecting = false;

  constructor(
    readonly sessions: SessionPool<WorkerStore>,
    readonly othersCollect: boolean,
  ) {}

  take(): Hold {
    const held = new Set<StorePath>();
    this.#holds.add(held);
    return {
      paths: held,
      add: async (paths) => {
        if (!this.#holds.has(held)) return;
        for (const path of paths) held.add(path);
        if (this.othersCollect || this.#collecting) await this.#addRoots(paths);
      },
      release: () => {
        this.#holds.delete(held);
        if (this.#holds.size === 0 && !this.#collecting) this.#dropRoots();
      },
    };
  }

  has(path: StorePath): boolean {
    return [...this.#holds].some((held) => held.has(path));
  }

  /** Runs a collection, which then spares all that is held, or comes to be held meanwhile. */
  async sparing(collect: () => Promise<void>): Promise<void> {
    this.#collecting = true;
    try {
      await this.#addRoots([...this.#holds].flatMap((held) => [...held]));
      await collect();
    } finally {
      this.#collecting = false;
      await this.#inTurn(() => this.#dropRoots());
    }
  }

  #addRoots(paths: readonly StorePath[]): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#holds.size === 0) return;
      this.#rootsSession ??= this.sessions.borrow(new AbortController().signal);
      try {
        const { store } = (await this.#rootsSession).session;
        store.connection.reusable = false;
        await store.pin(paths);
      } catch (error) {
        this.#dropRoots();
        throw error;
      }
    });
  }

  #dropRoots(): void {
    this.#rootsSession?.then(({ giveBack }) => giveBack()).catch(() => {});
    this.#rootsSession = undefined;
  }
}
