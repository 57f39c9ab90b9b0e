import { nixSays, type Store, type StorePath } from "../nix/index.ts";
import { type Clock, type Timer, waitAtMost, withRetries } from "../time/index.ts";

// A session keeps all that it has touched from the garbage collector, and keeps the settings that
// it started with, so none may last long.
const IDLE_MS = 10_000;
const MAX_AGE_MS = 60_000;
const MAX_USES = 500;
/**
 * While all sessions are busy, one more may start this often, so no slow user holds up the rest.
 */
const GROW_MS = 100;

const RENEW_WAIT_MS = 1000;

const RETRY_BUSY_STORE = {
  retries: 8,
  firstMs: 25,
  longestMs: 200,
  isTransient: (error: unknown) => nixSays("storeBusy", error),
};

/** One running Nix process, with what is known of it. */
export class Session<S extends Store = Store> {
  /** Paths that this session has pinned. All but its probe path are valid in the store. */
  readonly pinned = new Set<StorePath>();
  /** By state directory: whether this session's store is that local store. */
  readonly sameStore = new Map<string, boolean>();
  /** See store-probe.ts. */
  storeProbePath: StorePath | undefined;
  uses = 0;

  /** `openedAt` is a time before its process started. */
  constructor(
    readonly store: S,
    readonly openedAt: number,
  ) {}
}

export interface BorrowedSession<S extends Store> {
  readonly session: Session<S>;
  giveBack(): void;
}

type SessionFilter<S extends Store> = (session: Session<S>) => boolean;

/** Owns the sessions with one store. It keeps them open between uses. */
export class SessionPool<S extends Store> {
  readonly #clock: Clock;
  readonly #open: () => Promise<S>;
  readonly #idle = new Map<Session<S>, Timer>();
  readonly #lent = new Set<Session<S>>();
  /** Those who wait for a session, the earliest first. */
  readonly #waiting = new Set<() => void>();
  #growTimer: Timer | undefined;
  #warming: Promise<Session<S>> | undefined;
  #borrowed = 0;
  #closed = false;

  /** Past `usualMax` sessions, a borrower first waits for one to come back. */
  constructor(
    clock: Clock,
    open: () => Promise<S>,
    readonly usualMax = Number.POSITIVE_INFINITY,
  ) {
    this.#clock = clock;
    this.#open = open;
  }

  /** Starts a session ahead of its use, unless there is one. A failure shows at the next use. */
  warm(): void {
    if (this.#idle.size + this.#borrowed > 0 || this.#warming) return;
    const warming = this.#create();
    const unclaimed = (): boolean => {
      if (this.#warming !== warming) return false;
      this.#warming = undefined;
      return true;
    };
    this.#warming = warming;
    warming.then((session) => unclaimed() && this.#keep(session), unclaimed);
  }

  /**
   * Lends a session until `giveBack`: an idle one that `suits`, or else a new one. Aborting closes
   * it, which ends whatever the store was doing.
   */
  async borrow(signal: AbortSignal, suits?: SessionFilter<S>): Promise<BorrowedSession<S>> {
    signal.throwIfAborted();
    const isFull = this.#borrowed >= this.usualMax && this.#idle.size === 0;
    if (isFull || this.#waiting.size > 0) await this.#turn();
    if (signal.aborted) this.#admitNext();
    signal.throwIfAborted();
    this.#borrowed++;
    const leave = (): void => {
      this.#borrowed--;
      this.#admitNext();
    };
    const session =
      this.#takeIdle(suits) ??
      (await this.#takeNew(signal).catch((error) => {
        leave();
        throw error;
      }));
    this.#lent.add(session);
    const abort = (): void => session.store.connection.close(signal.reason);
    signal.addEventListener("abort", abort);
    if (signal.aborted) abort();
    const giveBack = (): void => {
      signal.removeEventListener("abort", abort);
      this.#lent.delete(session);
      session.uses++;
      this.#keep(session);
      leave();
    };
    return { session, giveBack };
  }

  async use<T>(
    signal: AbortSignal,
    work: (session: Session<S>) => Promise<T>,
    suits?: SessionFilter<S>,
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

  /** Ends the present sessions, so that their temporary roots go. One in use gets a moment. */
  async renew(): Promise<void> {
    const connections = [...this.#idle.keys(), ...this.#lent].map(({ store }) => store.connection);
    for (const connection of connections) connection.reusable = false;
    this.closeIdle();
    await waitAtMost(
      this.#clock,
      RENEW_WAIT_MS,
      Promise.all(connections.map(({ ended }) => ended)),
    );
  }

  /** Sessions in use are closed when they come back. */
  close(): void {
    this.#closed = true;
    this.closeIdle();
  }

  #turn(): Promise<void> {
    this.#growTimer ??= this.#clock.after(GROW_MS, () => this.#admitNext());
    return new Promise((resolve) => this.#waiting.add(resolve));
  }

  #admitNext(): void {
    const [next] = this.#waiting;
    if (!next) return;
    this.#waiting.delete(next);
    this.#growTimer?.cancel();
    this.#growTimer =
      this.#waiting.size > 0 ? this.#clock.after(GROW_MS, () => this.#admitNext()) : undefined;
    next();
  }

  #create(): Promise<Session<S>> {
    return withRetries(this.#clock, RETRY_BUSY_STORE, async () => {
      const openedAt = this.#clock.now();
      return new Session(await this.#open(), openedAt);
    });
  }

  /** The latest one first: it is the likeliest to have pinned what the next build needs. */
  #takeIdle(suits: SessionFilter<S> = () => true): Session<S> | undefined {
    const idle = [...this.#idle.keys()];
    const session = idle.findLast((kept) => kept.store.connection.open && suits(kept));
    if (session) this.#forget(session);
    else if (idle[0]) this.#discard(idle[0]);
    return session;
  }

  #takeNew(signal: AbortSignal): Promise<Session<S>> {
    const opening = this.#warming ?? this.#create();
    this.#warming = undefined;
    return new Promise((resolve, reject) => {
      const abort = (): void => reject(signal.reason);
      signal.addEventListener("abort", abort);
      if (signal.aborted) abort();
      opening
        .then((session) => (signal.aborted ? this.#keep(session) : resolve(session)), reject)
        .finally(() => signal.removeEventListener("abort", abort));
    });
  }

  #keep(session: Session<S>): void {
    const { connection } = session.store;
    const lifeLeftMs = session.openedAt + MAX_AGE_MS - this.#clock.now();
    const expired = session.uses >= MAX_USES || lifeLeftMs <= 0;
    if (this.#closed || expired || !connection.open || !connection.reusable) {
      connection.close();
      return;
    }
    const timer = this.#clock.after(Math.min(IDLE_MS, lifeLeftMs), () => this.#discard(session));
    this.#idle.set(session, timer);
  }

  #discard(session: Session<S>): void {
    this.#forget(session);
    session.store.connection.close();
  }

  #forget(session: Session<S>): void {
    this.#idle.get(session)?.cancel();
    this.#idle.delete(session);
  }
}
