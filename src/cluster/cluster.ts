import type { Demand, Outlook, Scheduler, Supply, Usage } from "../scheduler/index.ts";
import type { Backend, ClusterSession, Documents } from "../state/index.ts";
import type { Clock } from "../time/index.ts";
import type { Activity } from "./activity.ts";
import { RECONNECT_GRACE_MS } from "./peers.ts";
import { HOST, type SharedSlots } from "./shared-slots.ts";

const SYNC_MS = 250;
/**
 * A leader that has not heard from the database for this long may have been frozen and replaced.
 */
const LEAD_VALID_MS = 4000;

/** What the daemon does when its place in the cluster changes. */
export interface ClusterRole {
  readonly stopping: AbortSignal;
  /** How long new builds wait for the database before they go on without it. */
  graceMs(): number;
  wantsToLead(): boolean;
  /** Called when this scheduler becomes the leader. It must keep its journal in `documents`. */
  lead(documents: Documents): Promise<void>;
  /** Called when this scheduler stops being the leader. */
  follow(): void;
  /** The state of the pools, which the leader shares with the other schedulers. */
  report(): unknown;
  loadDrains(): Promise<void>;
  /** Called with the reason while the database is unavailable, and with nothing once it works. */
  onProblem(reason: string | undefined): void;
}

interface ClusterWorkload {
  readonly demand: Demand[];
  readonly outlooks: Outlook[];
  readonly demandWithoutOutlook: Demand[];
  usage(uri: string, leaving: boolean): Usage;
}

/**
 * Owns this scheduler's session with the back end. In each round it exchanges activity with the
 * other schedulers and competes to be the leader, which is the one that provisions. With the
 * embedded back end, its only possible peer is a predecessor that is finishing its builds.
 */
export class Cluster {
  readonly #clock: Clock;
  #wakeUp = new AbortController();
  #session: ClusterSession | undefined;
  #connectedAt = 0;
  #syncedAt: number;
  #leaderSeenAt: number;
  #hasLostSession = false;
  #leading = false;
  #supplyVersion = 0;
  #sentActivity = "";
  #closed = false;

  constructor(
    readonly scheduler: Scheduler,
    readonly slots: SharedSlots,
    readonly backend: Backend,
    readonly role: ClusterRole,
  ) {
    this.#clock = scheduler.clock;
    this.#syncedAt = this.#clock.now();
    this.#leaderSeenAt = this.#clock.now();
    // The round that this starts resigns the leadership and reports the running builds.
    role.stopping.addEventListener("abort", () => this.#wakeUp.abort());
  }

  /** Whether it may act as the provisioner at this very moment. */
  get leading(): boolean {
    return this.#leading && this.#clock.now() - this.#syncedAt < LEAD_VALID_MS;
  }

  /** Whether another scheduler on this host is only finishing its builds. */
  get isPredecessorStopping(): boolean {
    return this.slots.peers.activities.some(
      ({ stopping, host = HOST }) => stopping && host === HOST,
    );
  }

  /** The state of the pools, if another scheduler is the leader. */
  get leadersReport(): unknown {
    // The last leader's report outlives its leadership by some rounds.
    if (this.#leading) return undefined;
    return this.slots.peers.activities.find(({ report }) => report)?.report;
  }

  /** Starts the rounds. Resolves after the first one, even if that failed. */
  async start(): Promise<void> {
    await this.#round();
    void (async () => {
      for (await this.#pause(); !this.#closed; await this.#pause()) await this.#round();
    })();
  }

  /** Reads the other schedulers' activity once, without joining the cluster. */
  async readPeersOnce(): Promise<void> {
    const session = await this.backend.connect({ load() {}, drainsChanged() {}, lost() {} });
    try {
      const { peers } = await session.sync(undefined, 0);
      this.slots.peers.report(peers as Record<string, Activity>, this.#clock.now());
    } finally {
      session.close();
    }
  }

  close(): void {
    this.#closed = true;
    this.#session?.close();
  }

  /** The demand of all schedulers, and their use of each pool machine. Throws unless leading. */
  workload(): ClusterWorkload {
    if (!this.leading) throw new Error("this scheduler is not the provisioner");
    const peers = this.slots.peers.activities;
    const { scheduler } = this;
    const own = { demand: scheduler.demand(), outlook: scheduler.outlook() };
    const all = [{ ...own, usage: scheduler.usage() }, ...peers];
    const peersMayBeMissing = this.#justReconnected();
    const behind = peers.some(({ supplyVersion }) => supplyVersion !== this.#supplyVersion);
    return {
      demand: all.flatMap(({ demand }) => demand),
      outlooks: all.flatMap(({ outlook }) => outlook ?? []),
      demandWithoutOutlook: all.flatMap(({ demand, outlook }) => (outlook ? [] : demand)),
      usage(uri, leaving) {
        const views = all.flatMap(({ usage }) => usage[uri] ?? []);
        const most = (count: (view: Usage) => number): number => Math.max(0, ...views.map(count));
        return {
          running: views.reduce((sum, { running }) => sum + running, 0),
          // A scheduler that has not seen the latest supply could still give it a build.
          busy: peersMayBeMissing || (leaving && behind) || views.some(({ busy }) => busy),
          builds: most(({ builds }) => builds),
          failures: most(({ failures }) => failures),
          drained: views.some(({ drained }) => drained),
        };
      },
    };
  }

  async publish(supply: Supply): Promise<void> {
    if (!this.#session || !this.leading) throw new Error("this scheduler is not the provisioner");
    this.scheduler.supply(supply);
    this.#supplyVersion = await this.#session.publish(supply);
  }

  /**
   * After an outage, other schedulers may not yet have leased their running builds' slots again.
   */
  #justReconnected(): boolean {
    return this.#hasLostSession && this.#clock.now() - this.#connectedAt < RECONNECT_GRACE_MS;
  }

  async #pause(): Promise<void> {
    await this.#clock.sleep(SYNC_MS, this.#wakeUp.signal).catch(() => {
      this.#wakeUp = new AbortController();
    });
  }

  async #round(): Promise<void> {
    try {
      const session = this.#session ?? (await this.#connect());
      await this.#sync(session);
      await this.#updateLeadership(session);
      this.#closePoolsIfLeaderless();
      this.slots.leases.use(session, this.#justReconnected() ? "waiting" : "connected");
      this.role.onProblem(undefined);
    } catch (error) {
      this.#dropSession(error as Error);
      if (this.#clock.now() - this.#syncedAt >= this.role.graceMs())
        this.#continueWithoutDatabase((error as Error).message);
    }
  }

  async #connect(): Promise<ClusterSession> {
    let session: ClusterSession | undefined;
    session = await this.backend.connect({
      load: (...notification) => this.slots.noteLoad(...notification),
      drainsChanged: () => void this.role.loadDrains(),
      lost: (reason) => session && session === this.#session && this.#dropSession(reason),
    });
    this.#session = session;
    this.#connectedAt = this.#clock.now();
    this.#sentActivity = "";
    this.#supplyVersion = 0;
    this.slots.leases.use(session, "waiting");
    await this.role.loadDrains();
    return session;
  }

  async #sync(session: ClusterSession): Promise<void> {
    const activity = this.#activity();
    const askedAt = this.#clock.now();
    const text = JSON.stringify(activity);
    const { peers, uses, supply } = await session.sync(
      text === this.#sentActivity ? undefined : activity,
      this.#supplyVersion,
    );
    this.#sentActivity = text;
    this.#syncedAt = askedAt;
    if (supply && !this.#leading) {
      this.scheduler.supply(supply.value as Supply);
      this.#supplyVersion = supply.version;
    }
    this.slots.peers.report(peers as Record<string, Activity>, this.#clock.now());
    this.slots.refresh(uses);
  }

  async #updateLeadership(session: ClusterSession): Promise<void> {
    const wanted = !this.role.stopping.aborted && this.role.wantsToLead();
    if (!wanted) this.#stepDown();
    const leading = await session.lead(wanted);
    if (!leading || this.#leading || session !== this.#session) return;
    this.#leading = true;
    await this.role.lead(session.documents);
  }

  #closePoolsIfLeaderless(): void {
    const now = this.#clock.now();
    if (this.#leading || this.leadersReport || this.role.stopping.aborted) this.#leaderSeenAt = now;
    else if (now - this.#leaderSeenAt >= Math.max(RECONNECT_GRACE_MS, this.role.graceMs()))
      this.scheduler.closePools("no scheduler is provisioning");
  }

  #activity(): Activity {
    const { scheduler, slots } = this;
    const stopping = this.role.stopping.aborted;
    return {
      host: HOST,
      serial: slots.leases.serial,
      stopping,
      loads: slots.leases.loads(),
      waiting: scheduler.waiting(),
      demand: stopping ? [] : scheduler.demand(),
      outlook: stopping || this.#leading ? undefined : scheduler.outlook(),
      usage: scheduler.usage(),
      supplyVersion: this.#supplyVersion,
      report: this.#leading ? this.role.report() : undefined,
    };
  }

  #stepDown(): void {
    if (this.#leading) this.role.follow();
    this.#leading = false;
  }

  #dropSession(reason: Error): void {
    const session = this.#session;
    this.#session = undefined;
    this.#hasLostSession = true;
    this.#stepDown();
    if (session) this.slots.leases.use(undefined, "waiting");
    session?.close();
    if (!this.#closed) this.role.onProblem(reason.message);
  }

  #continueWithoutDatabase(reason: string): void {
    this.slots.leases.use(undefined, "alone");
    this.slots.peers.report({}, this.#clock.now());
    this.slots.refresh({});
    this.scheduler.closePools(`no machine can be launched without the database: ${reason}`);
  }
}
