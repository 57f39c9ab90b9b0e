import type { Connection, Store, StorePath } from "../../nix/index.ts";
import type { ClientStore } from "../client-store.ts";
import { printable } from "../printable.ts";
import { BuilderAccess } from "./builder-access.ts";
import { MachineFault } from "./fault.ts";
import { bench, HEALTHY, type Health, reinstate } from "./health.ts";
import type { LocalNix } from "./local-nix.ts";
import { HostConnections, type Route } from "./route.ts";
import { UploadSharing } from "./upload-sharing.ts";

/** Bounds the memory spent on hints, and on builds that were broken off. */
const MAX_HINTS = 4096;
/** A quicker failure to connect is cheap to confirm before builds are given up on. */
const SLOW_FAILURE_MS = 500;
/** A machine whose Nix answered this shortly before it failed is probably only restarting. */
const RECENT_MS = 5 * 60_000;
/** How long sshd may take to notice a dead link by TCP keep-alives, with Linux's defaults. */
const ORPHAN_MS = 135 * 60_000;
/** No waiting mends these. */
const LOGIN_REFUSED = /Permission denied \(|Host key verification failed/;

/** One machine as the scheduler knows it. It owns the machine's logins and sessions, its health, and what it seems to hold. */
export class Builder {
  readonly uploads = new UploadSharing();
  readonly #host = new HostConnections();
  readonly #newRoute: (nix: LocalNix, host: HostConnections) => Route;
  readonly #onHealth: (builder: Builder) => void;
  readonly #hints = new Map<StorePath, boolean>();
  readonly #brokenOffAt = new Map<StorePath, number>();
  readonly #accesses = new Map<ClientStore, BuilderAccess>();
  readonly #connections = new Set<Connection>();
  /** A probe connects as the latest client would. */
  #latestNix: LocalNix;
  #firstSession: Promise<Store> | undefined;
  #health = HEALTHY;
  #answeredAt: number | undefined;
  #lostAt: number | undefined;
  #failsSlowly = false;
  #probeTimer: NodeJS.Timeout | undefined;
  #probing = false;
  #state: "listed" | "retired" | "closed" = "listed";

  constructor(
    readonly uri: string,
    nix: LocalNix,
    newRoute: (nix: LocalNix, host: HostConnections) => Route,
    onHealth: (builder: Builder) => void,
  ) {
    this.#latestNix = nix;
    this.#newRoute = newRoute;
    this.#onHealth = onHealth;
  }

  get health(): Health {
    return this.#health;
  }

  get up(): boolean {
    return this.#health.state === "up";
  }

  get tried(): boolean {
    return this.#answeredAt !== undefined || this.#accesses.size > 0 || !this.up;
  }

  /** When it went down, if it had been working until then and may well come back. */
  get lostAt(): number | undefined {
    return this.#lostAt;
  }

  /** The sessions of the client that has this store. */
  accessFor(home: ClientStore): BuilderAccess {
    const known = this.#accesses.get(home);
    if (known) return known;
    const access = new BuilderAccess(
      () => this.#newRoute(home.nix, this.#host),
      (route) => this.#openOn(route),
    );
    this.#accesses.set(home, access);
    if (this.#state !== "listed") access.sessions.close();
    home.onClose(() => {
      this.#accesses.delete(home);
      access.sessions.close();
    });
    return access;
  }

  probeAs(nix: LocalNix): void {
    this.#latestNix = nix;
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

  /** Notes a build whose session ended without a result. If the link was dead, the machine does not know that yet. */
  noteBrokenOff(drvPath: StorePath): void {
    if (this.#brokenOffAt.size >= MAX_HINTS) this.#brokenOffAt.clear();
    this.#brokenOffAt.set(drvPath, Date.now());
  }

  mayStillBuild(drvPath: StorePath): boolean {
    return Date.now() - (this.#brokenOffAt.get(drvPath) ?? Number.NEGATIVE_INFINITY) < ORPHAN_MS;
  }

  /** Takes the machine out of use until it answers a probe. */
  bench(fault: MachineFault, probed = false): void {
    if (this.#state !== "listed") return;
    const now = Date.now();
    const wasWorking = fault.kind !== "unreachable" || now - (this.#answeredAt ?? 0) < RECENT_MS;
    if (LOGIN_REFUSED.test(fault.message)) this.#lostAt = undefined;
    else if (this.up) this.#lostAt = wasWorking ? now : undefined;
    const conclusive = probed || (fault.kind === "unreachable" && this.#failsSlowly);
    this.#host.logins.expire();
    for (const access of this.#accesses.values()) access.reset();
    this.#setHealth(bench(this.#health, { reason: printable(fault.message), conclusive }, now));
  }

  /** Clears its record, after it has seen a build through. */
  resetFailures(): void {
    this.#answeredAt = Date.now();
    if (this.up) this.#health = HEALTHY;
  }

  /** Tries a new session now, and puts the machine back to work if Nix answers. */
  async probe(): Promise<void> {
    if (this.#probing) return;
    this.#probing = true;
    try {
      const store = await this.#openOn(this.#newRoute(this.#latestNix, this.#host));
      store.connection.close();
      this.#probing = false;
      if (!this.up) this.#setHealth(reinstate(this.#health));
    } catch (error) {
      this.#probing = false;
      this.bench(new MachineFault("unreachable", (error as Error).message), true);
    }
  }

  /** Builds that are running on it go on. */
  retire(): void {
    this.#state = "retired";
    clearTimeout(this.#probeTimer);
    for (const access of this.#accesses.values()) access.sessions.close();
    this.#host.logins.expire();
  }

  /** Cuts off the builds that are running on it. */
  close(): void {
    this.retire();
    this.#state = "closed";
    for (const connection of this.#connections) connection.close();
    this.#host.logins.close();
  }

  #setHealth(health: Health): void {
    this.#health = health;
    clearTimeout(this.#probeTimer);
    if (health.state === "benched") {
      // A timer may fire a little early, and a failure before `probeAt` would not lengthen the back-off.
      this.#probeTimer = setTimeout(
        () => void this.probe(),
        health.probeAt - Date.now() + 5,
      ).unref();
    }
    this.#onHealth(this);
  }

  /** While no session is open, the first goes alone: a bad key is then offered once, and a new store is created once. */
  async #openOn(route: Route): Promise<Store> {
    if (this.#firstSession) await this.#firstSession;
    else if (![...this.#connections].some(({ open }) => open)) {
      this.#firstSession = this.#startSession(route).finally(() => {
        this.#firstSession = undefined;
      });
      return this.#firstSession;
    }
    return this.#startSession(route);
  }

  async #startSession(route: Route): Promise<Store> {
    const startedAt = Date.now();
    try {
      if (this.#state === "closed") throw new Error("the machine is no longer in use");
      const store = await route.open();
      this.#answeredAt = Date.now();
      this.#connections.add(store.connection);
      void store.connection.ended.then(() => this.#connections.delete(store.connection));
      return store;
    } catch (error) {
      this.#failsSlowly = Date.now() - startedAt > SLOW_FAILURE_MS;
      throw new MachineFault("unreachable", (error as Error).message);
    }
  }
}
