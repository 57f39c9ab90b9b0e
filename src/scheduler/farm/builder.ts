import type { Store, StorePath } from "../../nix/index.ts";
import { printable } from "../printable.ts";
import { MachineFault } from "./fault.ts";
import { bench, HEALTHY, type Health, reinstate } from "./health.ts";
import type { Route } from "./route.ts";
import { SessionPool } from "./sessions.ts";
import { Uploads } from "./uploads.ts";

/** Bounds the memory spent on hints. */
const MAX_HINTS = 4096;
/** After this long, edits to keys, ssh's configuration and the builder's `trusted-users` are looked for again. */
const RELEARN_MS = 60_000;
/** A quicker failure to connect is cheap to confirm before builds are given up on. */
const SLOW_FAILURE_MS = 500;

/** What a builder lets us import: anything, what is signed or content-addressed, or only the latter. */
export type Trust = "full" | "signed" | "content-addressed";

/** One machine as the scheduler knows it: its open sessions, its health, and what it seems to hold. */
export class Builder {
  readonly sessions: SessionPool<Store>;
  readonly uploads = new Uploads();
  /** By state directory: whether this builder's store is that local store. */
  readonly sameStore = new Map<string, boolean>();
  trust: Trust = "full";
  readonly #newRoute: () => Route;
  readonly #onHealth: (builder: Builder) => void;
  readonly #hints = new Map<StorePath, boolean>();
  #health = HEALTHY;
  #route: Route | undefined;
  #firstSession: Promise<Store> | undefined;
  #openedAt = 0;
  #failsSlowly = false;
  #probeTimer: NodeJS.Timeout | undefined;
  #probing = false;
  #closed = false;

  constructor(
    readonly uri: string,
    newRoute: () => Route,
    onHealth: (builder: Builder) => void,
  ) {
    this.#newRoute = newRoute;
    this.#onHealth = onHealth;
    this.sessions = new SessionPool(() => this.#open());
  }

  get health(): Health {
    return this.#health;
  }

  get up(): boolean {
    return this.#health.state === "up";
  }

  get tried(): boolean {
    return this.#openedAt > 0 || !this.up;
  }

  holds(path: StorePath): boolean {
    return this.#hints.get(path) === true;
  }

  hasHint(path: StorePath): boolean {
    return this.#hints.has(path);
  }

  hint(path: StorePath, held: boolean): void {
    if (this.#hints.size >= MAX_HINTS) this.#hints.clear();
    this.#hints.set(path, held);
  }

  /** Takes the machine out of use until it answers a probe. */
  bench(fault: MachineFault, probed = false): void {
    if (this.#closed) return;
    const conclusive = probed || (fault.kind === "unreachable" && this.#failsSlowly);
    const setback = { reason: printable(fault.message), conclusive };
    this.#route = undefined;
    this.sessions.closeIdle();
    this.#setHealth(bench(this.#health, setback, Date.now()));
  }

  /** Clears its record. */
  acquit(): void {
    if (this.up) this.#health = HEALTHY;
  }

  /** Tries a new session now, and puts the machine back to work if Nix answers. */
  async probe(): Promise<void> {
    if (this.#probing) return;
    this.#probing = true;
    const failure = await this.#open().then(
      (store) => store.connection.close(),
      (fault: MachineFault) => fault,
    );
    this.#probing = false;
    if (failure) this.bench(failure, true);
    else this.#setHealth(reinstate(this.#health));
  }

  /** Builds that are running on it go on. */
  retire(): void {
    this.#closed = true;
    clearTimeout(this.#probeTimer);
    this.sessions.close();
  }

  close(): void {
    this.retire();
    this.#route?.close();
  }

  #setHealth(health: Health): void {
    this.#health = health;
    clearTimeout(this.#probeTimer);
    if (health.state === "benched") {
      // A timer may fire a little early, and a failure before `probeAt` would not lengthen the back-off.
      this.#probeTimer = setTimeout(() => void this.probe(), health.probeAt - Date.now() + 5).unref();
    }
    this.#onHealth(this);
  }

  /** The first session on a route goes alone: a bad key is then offered once, and a new store is created once. */
  async #open(): Promise<Store> {
    // A replaced route is not closed: other builds may be using its connections, which end when they fall idle.
    if (!this.#route || Date.now() - this.#openedAt > RELEARN_MS) {
      this.#route = unreachableOnError(this.#newRoute);
      this.trust = "full";
      const first = this.#openOn(this.#route);
      this.#firstSession = first;
      return first;
    }
    const route = this.#route;
    await this.#firstSession?.catch((fault) => {
      if (this.#route === route) this.#route = undefined;
      throw fault;
    });
    return this.#openOn(route);
  }

  async #openOn(route: Route): Promise<Store> {
    const startedAt = Date.now();
    this.#openedAt = startedAt;
    try {
      const store = await route.open();
      if (store.trusted === false && this.trust === "full") this.trust = "signed";
      return store;
    } catch (error) {
      this.#failsSlowly = Date.now() - startedAt > SLOW_FAILURE_MS;
      throw new MachineFault("unreachable", (error as Error).message);
    }
  }
}

function unreachableOnError(newRoute: () => Route): Route {
  try {
    return newRoute();
  } catch (error) {
    throw new MachineFault("unreachable", (error as Error).message);
  }
}
