import type { NixConfig, Store } from "../../nix/index.ts";
import { SessionPool } from "../../stores/index.ts";
import type { Clock } from "../../time/index.ts";
import { MachineFault } from "./fault.ts";
import type { Route } from "./route.ts";

/**
 * After this long, edits to keys, ssh's configuration and the builder's settings are looked for
 * again.
 */
const MAX_ROUTE_AGE_MS = 60_000;

/**
 * What a builder takes from us. With `full`, anything. With the others it builds only from a .drv
 * that it holds, and imports any path (as with `require-sigs = false`), those that are signed or
 * content-addressed, or only the latter.
 */
export type Trust = "full" | "any-path" | "signed" | "content-addressed";

/** Starts a session, and fails with a `MachineFault`. */
type OpenSession = (route: Route, forBuilds: boolean) => Promise<Store>;

/** A route, with what has been learnt through it. */
interface KnownRoute {
  readonly route: Route;
  readonly createdAt: number;
  nixConfig?: Promise<NixConfig | undefined>;
}

/**
 * One client's sessions with one builder. They start with that client's environment and settings,
 * so no other client gets them, and they end when it does.
 */
export class BuilderAccess {
  /** For builds. They are detached where the machine can do that. */
  readonly sessions: SessionPool<Store>;
  /** For NARs, which would be slow in a detached session, and would fill its spool. */
  readonly copySessions: SessionPool<Store>;
  readonly #clock: Clock;
  trust: Trust = "full";
  readonly #newRoute: () => Route;
  readonly #openOn: OpenSession;
  #known: KnownRoute | undefined;

  constructor(clock: Clock, newRoute: () => Route, openOn: OpenSession) {
    this.sessions = new SessionPool(clock, () => this.#open(true));
    this.copySessions = new SessionPool(clock, () => this.#open(false));
    this.#clock = clock;
    this.#newRoute = newRoute;
    this.#openOn = openOn;
  }

  get route(): Route {
    return this.#current().route;
  }

  runScript(script: string): Promise<string | undefined> {
    return this.#current().route.runScript(script);
  }

  nixConfig(): Promise<NixConfig | undefined> {
    const known = this.#current();
    known.nixConfig ??= known.route.nixConfig();
    return known.nixConfig;
  }

  /** Makes the next session start from scratch. */
  reset(): void {
    this.#known = undefined;
    this.closeIdle();
  }

  closeIdle(): void {
    this.sessions.closeIdle();
    this.copySessions.closeIdle();
  }

  close(): void {
    this.sessions.close();
    this.copySessions.close();
  }

  async #open(forBuilds: boolean): Promise<Store> {
    const known = this.#current();
    const store = await this.#openOn(known.route, forBuilds).catch((fault) => {
      if (this.#known === known) this.#known = undefined;
      throw fault;
    });
    if (store.trusted === false && this.trust === "full") this.trust = "any-path";
    return store;
  }

  #current(): KnownRoute {
    if (this.#known && this.#clock.now() - this.#known.createdAt < MAX_ROUTE_AGE_MS)
      return this.#known;
    try {
      this.#known = { route: this.#newRoute(), createdAt: this.#clock.now() };
    } catch (error) {
      throw MachineFault.unreachable(error);
    }
    this.trust = "full";
    return this.#known;
  }
}
