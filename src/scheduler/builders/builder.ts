import { LRUCache } from "lru-cache";
import type { Connection, Store, StorePath } from "../../nix/index.ts";
import { sshFailureOf } from "../../ssh/index.ts";
import type { LocalNix, SessionScope } from "../../stores/index.ts";
import { Link } from "../../stores/index.ts";
import type { Clock, Timer } from "../../time/index.ts";
import { printable } from "../printable.ts";
import { BuilderAccess } from "./builder-access.ts";
import { MachineFault } from "./fault.ts";
import { HEALTHY, type Health, markDown, markUp } from "./health.ts";
import { HostConnections, type Route } from "./route.ts";
import { UploadSharing } from "./upload-sharing.ts";

/** A quicker failure to connect is cheap to confirm before builds are given up on. */
const SLOW_FAILURE_MS = 500;
/** A machine whose Nix answered this shortly before it failed is probably only restarting. */
const RECENT_MS = 5 * 60_000;
/** How long sshd may take to notice a dead link by TCP keep-alives, with Linux's defaults. */
const ORPHAN_MS = 135 * 60_000;
const MAX_ORPHANS = 256;
/** A timer may fire a little early, and a failure before `probeAt` would not count as a new one. */
const TIMER_SLACK_MS = 5;

export interface BuilderDeps {
  readonly clock: Clock;
  newRoute(nix: LocalNix, host: HostConnections): Route;
  detaches(): boolean;
  onHealthChange(builder: Builder): void;
}

/** One machine as the scheduler knows it. It owns the machine's logins, sessions and health. */
export class Builder {
  readonly uploads = new UploadSharing();
  readonly link: Link;
  /** A probe connects as this client would. */
  latestNix: LocalNix;
  /** What its latest session has said. */
  nixVersion: string | undefined;
  readonly #deps: BuilderDeps;
  readonly #host: HostConnections;
  readonly #accesses = new Map<SessionScope, { access: BuilderAccess; end(): void }>();
  readonly #connections = new Set<Connection>();
  #brokenOffAt: LRUCache<StorePath, number> | undefined;
  #firstSession: Promise<Store> | undefined;
  #health = HEALTHY;
  #answeredAt: number | undefined;
  #lostAt: number | undefined;
  #failsSlowly = false;
  #probeTimer: Timer | undefined;
  #probing = false;
  #state: "listed" | "retired" | "closed" = "listed";

  constructor(
    readonly uri: string,
    nix: LocalNix,
    deps: BuilderDeps,
  ) {
    this.latestNix = nix;
    this.#deps = deps;
    this.link = new Link(deps.clock);
    this.#host = new HostConnections(deps.clock);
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

  /** Whether `runScript` would find a login that is open already. */
  get hasLogin(): boolean {
    return this.#host.openRunner() !== undefined;
  }

  /**
   * Runs a shell script on an open login, or else logs in as the latest client would. Returns its
   * output, or nothing if it could not be run.
   */
  async runScript(script: string): Promise<string | undefined> {
    if (this.#state !== "listed") return undefined;
    const runner = this.#host.openRunner();
    if (runner) return this.#host.shell.run(runner, script);
    try {
      return await this.#deps.newRoute(this.latestNix, this.#host).runScript(script);
    } catch {
      return undefined;
    }
  }

  accessFor(scope: SessionScope): BuilderAccess {
    const known = this.#accesses.get(scope);
    if (known) return known.access;
    const access = new BuilderAccess(
      this.#deps.clock,
      () => this.#deps.newRoute(scope.nix, this.#host),
      (route, forBuilds) => this.#openSession(route, forBuilds && this.#deps.detaches()),
    );
    const end = (): void => {
      forget();
      this.#accesses.delete(scope);
      access.close();
    };
    const forget = scope.onClose(end);
    this.#accesses.set(scope, { access, end });
    if (this.#state !== "listed") end();
    return access;
  }

  /** Releases what the idle sessions of all clients have pinned. */
  closeIdleSessions(): void {
    for (const { access } of this.#accesses.values()) access.closeIdle();
  }

  /** Notes a build whose session ended without a result. After a dead link, it still runs there. */
  noteBrokenOff(drvPath: StorePath): void {
    this.#brokenOffAt ??= new LRUCache({ max: MAX_ORPHANS });
    this.#brokenOffAt.set(drvPath, this.#deps.clock.now());
  }

  noteEnded(drvPath: StorePath): void {
    this.#brokenOffAt?.delete(drvPath);
  }

  mayStillBuild(drvPath: StorePath): boolean {
    const brokenOffAt = this.#brokenOffAt?.get(drvPath);
    return brokenOffAt !== undefined && this.#deps.clock.now() - brokenOffAt < ORPHAN_MS;
  }

  /** Takes the machine out of use until it answers a probe. */
  markDown(fault: MachineFault, probed = false): void {
    if (this.#state !== "listed") return;
    const now = this.#deps.clock.now();
    const wasWorking = fault.kind !== "unreachable" || now - (this.#answeredAt ?? 0) < RECENT_MS;
    const failure = sshFailureOf(fault);
    // No waiting mends a refused key.
    if (failure === "authentication" || failure === "host-key") this.#lostAt = undefined;
    else if (this.up) this.#lostAt = wasWorking ? now : undefined;
    const conclusive = probed || (fault.kind === "unreachable" && this.#failsSlowly);
    this.#host.logins.expire();
    for (const { access } of this.#accesses.values()) access.reset();
    this.#setHealth(markDown(this.#health, { reason: printable(fault.message), conclusive }, now));
  }

  /** To be called when it has seen a build through. */
  resetFailures(): void {
    this.#answeredAt = this.#deps.clock.now();
    if (this.up) this.#health = HEALTHY;
  }

  /** Tries a new session now, and puts the machine back to work if Nix answers. */
  async probe(): Promise<void> {
    if (this.#probing) return;
    this.#probing = true;
    try {
      const store = await this.#openSession(this.#deps.newRoute(this.latestNix, this.#host));
      store.connection.close();
      this.#probing = false;
      if (!this.up) this.#setHealth(markUp(this.#health));
    } catch (error) {
      this.#probing = false;
      this.markDown(MachineFault.unreachable(error), true);
    }
  }

  /** For a machine that no list names any more. Builds that are running on it go on. */
  retire(): void {
    this.#state = "retired";
    this.#probeTimer?.cancel();
    // The gateway's scope never closes, and would keep this builder for ever.
    for (const { end } of this.#accesses.values()) end();
    this.#host.logins.expire();
  }

  /** Cuts off the builds that are running on it. */
  async close(): Promise<void> {
    this.retire();
    this.#state = "closed";
    // A detached session has to be told, and that needs its login.
    await Promise.all([...this.#connections].map((connection) => connection.end()));
    this.#host.closed.abort();
    this.#host.logins.close();
  }

  /** Has `close` end that session too. */
  track({ connection }: Store): void {
    this.#connections.add(connection);
    void connection.ended.then(() => this.#connections.delete(connection));
  }

  #setHealth(health: Health): void {
    const { clock, onHealthChange } = this.#deps;
    this.#health = health;
    this.#probeTimer?.cancel();
    if (health.state === "down") {
      const delayMs = health.probeAt - clock.now() + TIMER_SLACK_MS;
      this.#probeTimer = clock.after(delayMs, () => void this.probe());
    }
    onHealthChange(this);
  }

  /**
   * While no session is open, the first goes alone. A bad key is then offered only once, and a new
   * store is created only once.
   */
  async #openSession(route: Route, detach = false): Promise<Store> {
    if (this.#firstSession) await this.#firstSession;
    else if (![...this.#connections].some(({ open, pipes }) => open && !pipes.reconnecting)) {
      this.#firstSession = this.#startSession(route, detach).finally(() => {
        this.#firstSession = undefined;
      });
      return this.#firstSession;
    }
    return this.#startSession(route, detach);
  }

  async #startSession(route: Route, detach: boolean): Promise<Store> {
    const { clock } = this.#deps;
    const startedAt = clock.now();
    try {
      if (this.#state === "closed") throw new Error("the machine is no longer in use");
      const store = (detach && (await route.openDetached?.())) || (await route.open());
      this.#answeredAt = clock.now();
      this.nixVersion = store.nixVersion;
      this.track(store);
      return store;
    } catch (error) {
      this.#failsSlowly = clock.now() - startedAt > SLOW_FAILURE_MS;
      throw MachineFault.unreachable(error);
    }
  }
}
