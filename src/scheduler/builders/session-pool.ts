import { setTimeout as sleep } from "node:timers/promises";
import type { Store, StorePath } from "../../nix/index.ts";

/** A session keeps everything that it touched from the garbage collector, and the settings that it started with, so none may last. */
const IDLE_MS = 10_000;
const MAX_AGE_MS = 60_000;
const MAX_USES = 500;
/** How Nix fails when it opens a store just as another process creates or closes it. */
const CONTENTION = /SQLite database .* is busy|database is locked|creating symlink .* File exists/;
const CONTENTION_RETRIES = 8;

export class Session<S extends Store = Store> {
  /** Paths that are valid in the store and pinned by this session. */
  readonly secured = new Set<StorePath>();
  /** A made-up path pinned by this session, by which its store can be recognised. */
  marker: StorePath | undefined;
  /** By state directory: whether this session's store is that local store. */
  readonly sameStore = new Map<string, boolean>();
  uses = 0;

  /** `openedAt` is a time before its process started. */
  constructor(
    readonly store: S,
    readonly openedAt: number,
  ) {}
}

export interface Loan<S extends Store> {
  readonly session: Session<S>;
  giveBack(): void;
}

/** Keeps sessions with one store open between uses, and opens as many as are needed at once. */
export class SessionPool<S extends Store> {
  readonly #open: () => Promise<S>;
  readonly #idle = new Map<Session<S>, NodeJS.Timeout>();
  #spare: Promise<Session<S>> | undefined;
  #active = 0;
  #closed = false;

  constructor(open: () => Promise<S>) {
    this.#open = open;
  }

  /** Starts a session ahead of its use, unless there is one. A failure shows when a session is asked for. */
  warm(): void {
    if (this.#idle.size + this.#active > 0 || this.#spare) return;
    const spare = this.#create();
    const unclaimed = (): boolean => {
      if (this.#spare !== spare) return false;
      this.#spare = undefined;
      return true;
    };
    this.#spare = spare;
    spare.then((session) => unclaimed() && this.#park(session), unclaimed);
  }

  /** Lends a session until `giveBack`. Aborting closes it, which ends whatever the store was doing. */
  async borrow(
    signal: AbortSignal,
    suits: (session: Session<S>) => boolean = () => true,
  ): Promise<Loan<S>> {
    signal.throwIfAborted();
    const session = this.#takeIdle(suits) ?? (await this.#takeNew(signal));
    const abort = (): void => session.store.connection.close(signal.reason);
    signal.addEventListener("abort", abort);
    if (signal.aborted) abort();
    this.#active++;
    const giveBack = (): void => {
      signal.removeEventListener("abort", abort);
      this.#active--;
      session.uses++;
      this.#park(session);
    };
    return { session, giveBack };
  }

  async use<T>(
    signal: AbortSignal,
    work: (session: Session<S>) => Promise<T>,
    suits?: (session: Session<S>) => boolean,
  ): Promise<T> {
    const { session, giveBack } = await this.borrow(signal, suits);
    try {
      return await work(session);
    } finally {
      giveBack();
    }
  }

  closeIdle(): void {
    for (const session of this.#idle.keys()) this.#discard(session);
  }

  /** Sessions in use are closed when they come back. */
  close(): void {
    this.#closed = true;
    this.closeIdle();
  }

  async #create(): Promise<Session<S>> {
    for (let retry = 1; ; retry++) {
      try {
        const openedAt = Date.now();
        return new Session(await this.#open(), openedAt);
      } catch (error) {
        if (retry > CONTENTION_RETRIES || !CONTENTION.test(String(error))) throw error;
        await sleep(retry * 50 * Math.random());
      }
    }
  }

  /** The latest one first: it is the likeliest to have pinned what the next build needs. */
  #takeIdle(suits: (session: Session<S>) => boolean): Session<S> | undefined {
    const session = [...this.#idle.keys()].findLast(
      (idle) => idle.store.connection.open && suits(idle),
    );
    const [oldest] = this.#idle.keys();
    if (session) this.#forget(session);
    else if (oldest) this.#discard(oldest);
    return session;
  }

  #takeNew(signal: AbortSignal): Promise<Session<S>> {
    const opening = this.#spare ?? this.#create();
    this.#spare = undefined;
    return new Promise((resolve, reject) => {
      const abort = (): void => reject(signal.reason);
      signal.addEventListener("abort", abort);
      opening
        .then((session) => (signal.aborted ? this.#park(session) : resolve(session)), reject)
        .finally(() => signal.removeEventListener("abort", abort));
    });
  }

  #park(session: Session<S>): void {
    const { connection } = session.store;
    const lifeLeftMs = session.openedAt + MAX_AGE_MS - Date.now();
    const worn = session.uses >= MAX_USES || lifeLeftMs <= 0;
    if (this.#closed || worn || !connection.open || !connection.reusable) connection.close();
    else
      this.#idle.set(
        session,
        setTimeout(() => this.#discard(session), Math.min(IDLE_MS, lifeLeftMs)).unref(),
      );
  }

  #discard(session: Session<S>): void {
    this.#forget(session);
    session.store.connection.close();
  }

  #forget(session: Session<S>): void {
    clearTimeout(this.#idle.get(session));
    this.#idle.delete(session);
  }
}
