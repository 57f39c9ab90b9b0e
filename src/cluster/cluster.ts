import { setTimeout as sleep } from "node:timers/promises";
import type { Demand, Scheduler, Supply, Usage } from "../scheduler/index.ts";
import type { Activity, Backend, Documents, Link } from "../state/index.ts";
import { REUNION_MS } from "./peers.ts";
import { SharedSlots } from "./shared-slots.ts";

const SYNC_MS = 250;
/** A leader that has not heard from the database for this long may have been frozen and replaced. */
const LEAD_VALID_MS = 4000;

/** What the process around a cluster member does about its changes. */
export interface Member {
  /** How long new builds wait for the database before they go on without it. */
  graceMs(): number;
  wantsToLead(): boolean;
  /** It has become the provisioner, which keeps its journal in these documents; or it has stopped being that. */
  lead(documents: Documents): Promise<void>;
  follow(): void;
  report(): unknown;
  loadDrains(): Promise<void>;
  /** Why the database is away, or nothing once it is back. */
  trouble(reason: string | undefined): void;
}

/** One scheduler's part in a group that shares slots, demand and one provisioner. With the embedded back end it is alone. */
export class Cluster {
  readonly slots: SharedSlots;
  #stopping = false;
  #alarm = new AbortController();
  #link: Link | undefined;
  #linkedAt = 0;
  #syncedAt = Date.now();
  #ledAt = Date.now();
  #wasAway = false;
  #leading = false;
  #supplyVersion = 0;
  #told = "";
  #closed = false;

  constructor(
    readonly scheduler: Scheduler,
    readonly backend: Backend,
    readonly member: Member,
  ) {
    this.slots = new SharedSlots(scheduler);
  }

  /** Whether it may act as the provisioner at this very moment. */
  get leading(): boolean {
    return this.#leading && Date.now() - this.#syncedAt < LEAD_VALID_MS;
  }

  get stopping(): boolean {
    return this.#stopping;
  }

  /** The provisioner's report, if another scheduler is it. */
  get leadersReport(): unknown {
    return this.slots.peers.activities.find(({ report }) => report)?.report;
  }

  /** Resolves after the first try, whatever came of it. */
  async start(): Promise<void> {
    this.scheduler.dispatcher.leases = this.slots;
    await this.#round();
    void (async () => {
      for (await this.#pause(); !this.#closed; await this.#pause()) await this.#round();
    })();
  }

  /** Learns once what the schedulers are doing, without becoming one. */
  async glance(): Promise<void> {
    const link = await this.backend.connect({ load() {}, drainsChanged() {}, lost() {} });
    try {
      this.slots.peers.report((await link.sync(undefined, 0)).peers, Date.now());
    } finally {
      link.close();
    }
  }

  /** Gives up the lead, and tells a successor at once what is still running. */
  stop(): void {
    this.#stopping = true;
    this.#alarm.abort();
  }

  close(): void {
    this.#closed = true;
    this.#link?.close();
  }

  /** The demand of all schedulers, and their use of each provisioned machine. */
  workload(): { demand: Demand[]; usage(uri: string, leaving: boolean): Usage } {
    if (!this.leading) throw new Error("this scheduler is not the provisioner");
    const peers = this.slots.peers.activities;
    const all = [{ demand: this.scheduler.demand(), usage: this.scheduler.usage() }, ...peers];
    const unheard = Date.now() - this.#linkedAt < REUNION_MS && this.#wasAway;
    const behind = peers.some(({ supplyVersion }) => supplyVersion !== this.#supplyVersion);
    return {
      demand: all.flatMap(({ demand }) => demand),
      usage(uri, leaving) {
        const views = all.flatMap(({ usage }) => usage[uri] ?? []);
        const most = (count: (view: Usage) => number): number => Math.max(0, ...views.map(count));
        return {
          running: views.reduce((sum, { running }) => sum + running, 0),
          // A scheduler that has not seen the latest supply could still give it a build.
          busy: unheard || (leaving && behind) || views.some(({ busy }) => busy),
          builds: most(({ builds }) => builds),
          failures: most(({ failures }) => failures),
          drained: views.some(({ drained }) => drained),
        };
      },
    };
  }

  async publish(supply: Supply): Promise<void> {
    if (!this.#link || !this.leading) throw new Error("this scheduler is not the provisioner");
    this.scheduler.supply(supply);
    this.#supplyVersion = await this.#link.publish(supply);
  }

  async #pause(): Promise<void> {
    await sleep(SYNC_MS, undefined, { signal: this.#alarm.signal }).catch(() => {
      this.#alarm = new AbortController();
    });
  }

  async #round(): Promise<void> {
    try {
      const link = this.#link ?? (await this.#connect());
      await this.#sync(link);
      await this.#contend(link);
      this.#missLeader();
      this.slots.ledger.use(
        link,
        this.#wasAway && Date.now() - this.#linkedAt < REUNION_MS ? "waiting" : "linked",
      );
      this.member.trouble(undefined);
    } catch (error) {
      this.#lose(error as Error);
      if (Date.now() - this.#syncedAt >= this.member.graceMs())
        this.#goOnAlone((error as Error).message);
    }
  }

  async #connect(): Promise<Link> {
    let link: Link | undefined;
    link = await this.backend.connect({
      load: (...notice) => this.slots.notice(...notice),
      drainsChanged: () => void this.member.loadDrains(),
      lost: (reason) => link && link === this.#link && this.#lose(reason),
    });
    [this.#link, this.#linkedAt, this.#told, this.#supplyVersion] = [link, Date.now(), "", 0];
    this.slots.ledger.use(link, "waiting");
    await this.member.loadDrains();
    return link;
  }

  async #sync(link: Link): Promise<void> {
    const [activity, askedAt] = [this.#activity(), Date.now()];
    const text = JSON.stringify(activity);
    const { peers, uses, supply } = await link.sync(
      text === this.#told ? undefined : activity,
      this.#supplyVersion,
    );
    [this.#told, this.#syncedAt] = [text, askedAt];
    if (supply && !this.#leading) {
      this.scheduler.supply(supply.value);
      this.#supplyVersion = supply.version;
    }
    this.slots.peers.report(peers, Date.now());
    this.slots.refresh(uses);
  }

  async #contend(link: Link): Promise<void> {
    const wanted = !this.#stopping && this.member.wantsToLead();
    if (!wanted) this.#stepDown();
    const leading = await link.lead(wanted);
    if (!leading || this.#leading || link !== this.#link) return;
    this.#leading = true;
    await this.member.lead(link.documents);
  }

  #missLeader(): void {
    if (this.#leading || this.leadersReport || this.#stopping) this.#ledAt = Date.now();
    else if (Date.now() - this.#ledAt >= Math.max(REUNION_MS, this.member.graceMs()))
      this.scheduler.closePools("no scheduler is provisioning");
  }

  #activity(): Activity {
    const [{ scheduler, slots }, stopping] = [this, this.#stopping];
    return {
      serial: slots.ledger.serial,
      stopping,
      loads: slots.ledger.loads(),
      waiting: scheduler.dispatcher.queue.groups().map(({ needs }) => needs),
      demand: stopping ? [] : scheduler.demand(),
      usage: scheduler.usage(),
      supplyVersion: this.#supplyVersion,
      report: this.#leading ? this.member.report() : undefined,
    };
  }

  #stepDown(): void {
    if (this.#leading) this.member.follow();
    this.#leading = false;
  }

  #lose(reason: Error): void {
    const link = this.#link;
    [this.#link, this.#wasAway] = [undefined, true];
    this.#stepDown();
    if (link) this.slots.ledger.use(undefined, "waiting");
    link?.close();
    if (!this.#closed) this.member.trouble(reason.message);
  }

  #goOnAlone(reason: string): void {
    this.slots.ledger.use(undefined, "alone");
    this.slots.peers.report({}, Date.now());
    this.slots.refresh({});
    this.scheduler.closePools(`no machine can be launched without the database: ${reason}`);
  }
}
