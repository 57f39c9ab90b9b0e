import { Cluster } from "../cluster/index.ts";
import { type Config, schedulerSettings } from "../config/index.ts";
import { RecentBuilds, type Status } from "../metrics/index.ts";
import { type PoolReport, reportPools, reportUntended } from "../provisioner/index.ts";
import { stateDir, VERSION } from "../relay/index.ts";
import {
  type BuilderSet,
  type Demand,
  finishedBuild,
  Scheduler,
  snapshotOf,
} from "../scheduler/index.ts";
import {
  type Backend,
  EmbeddedBackend,
  historyEntry,
  PostgresBackend,
  Recorder,
} from "../state/index.ts";
import { memberOf } from "./cluster-role.ts";
import { localSystem, nixBuilders, nixSettings, ownNix } from "./installed-nix.ts";
import { log } from "./log.ts";
import { Provisioning, poolsOf } from "./provisioning.ts";

/** The parts of a scheduler, wired together for one configuration. None of them acts until it is started or asked. */
export class Components {
  readonly scheduler: Scheduler;
  readonly provisioning: Provisioning;
  readonly backend: Backend;
  readonly cluster: Cluster;
  readonly recorder: Recorder;
  /** What the operator should mend, by topic. */
  readonly #problems = new Map<string, string>();
  readonly #recent = new RecentBuilds();
  #nixSettings: ReadonlyMap<string, string> | undefined;

  constructor(public config: Config) {
    this.scheduler = new Scheduler(schedulerSettings(config));
    this.provisioning = new Provisioning(config);
    this.backend = config.database
      ? new PostgresBackend(config.database)
      : new EmbeddedBackend(stateDir());
    this.cluster = new Cluster(this.scheduler, this.backend, memberOf(this));
    // Until the provisioner has said otherwise, builds may wait for its pools.
    this.scheduler.supply({ pools: poolsOf(config, "queue"), machines: [] });
    const complain = (reason: string | undefined): void =>
      this.complain("history", reason && `cannot write the history: ${reason}`);
    this.recorder = new Recorder(this.backend.history, () => this.config.historyLimit, complain);
    this.scheduler.events.on("finished", (build) => {
      this.#recent.add(finishedBuild(build));
      this.recorder.record(historyEntry(build));
    });
  }

  configure(config: Config): void {
    this.config = config;
    this.#nixSettings = undefined;
    this.scheduler.settings = schedulerSettings(config);
    this.provisioning.configure(config);
  }

  /** The configured machines, as this process would reach them. */
  machineSet(): BuilderSet {
    return this.scheduler.registry.machineSet(
      this.config.builders ?? nixBuilders(this.nixSettings),
      localSystem(this.nixSettings),
      ownNix(),
    );
  }

  get nixSettings(): ReadonlyMap<string, string> {
    this.#nixSettings ??= nixSettings();
    return this.#nixSettings;
  }

  async loadDrains(): Promise<void> {
    this.scheduler.registry.setDrained(await this.backend.drained());
  }

  /** `supposed` is demand to add to what there is, which only the scheduler that provisions can do. */
  pools(supposed?: readonly Demand[]): PoolReport[] {
    const leaders = this.cluster.leading ? undefined : this.cluster.leadersReport;
    if (leaders) return leaders as PoolReport[];
    const provisioners = [...this.provisioning.provisioners.values()];
    if (provisioners.length === 0) return this.scheduler.pools.map(reportUntended);
    return provisioners.flatMap((provisioner) => reportPools(provisioner, supposed));
  }

  /** Notes a problem for the status, and logs it when it is new. */
  complain(topic: string, problem: string | undefined): void {
    if (problem && problem !== this.#problems.get(topic)) log("error", problem);
    if (problem) this.#problems.set(topic, problem);
    else if (this.#problems.delete(topic)) log("info", `${topic}: all is well again`);
  }

  status(windowSeconds: number): Status {
    const time = Date.now();
    const stopping = this.cluster.stopping
      ? ["this scheduler is stopping, and only finishes its builds"]
      : [];
    return {
      version: VERSION,
      time,
      ...snapshotOf(this.scheduler, time),
      pools: this.pools(),
      problems: [
        ...stopping,
        ...this.#problems.values(),
        ...this.scheduler.registry.problems(),
      ].map((message) => ({
        message,
      })),
      recent: windowSeconds > 0 ? this.#recent.since(time - windowSeconds * 1000) : [],
    };
  }
}
