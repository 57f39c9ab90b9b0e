import { Cluster } from "../cluster/index.ts";
import { type Config, schedulerSettings } from "../config/index.ts";
import type { Graph } from "../graph/index.ts";
import { RecentBuilds, type Status } from "../metrics/index.ts";
import { type PoolReport, reportPools, reportUnmanagedPool } from "../provisioner/index.ts";
import { stateDir, VERSION } from "../relay/index.ts";
import {
  BuildCosts,
  type BuilderSet,
  type Demand,
  finishedBuild,
  KilledBuilds,
  Scheduler,
  snapshotOf,
} from "../scheduler/index.ts";
import {
  type Backend,
  EmbeddedBackend,
  HistoryRecorder,
  LogStore,
  PostgresBackend,
} from "../state/index.ts";
import type { Clock } from "../time/index.ts";
import { BuildControl } from "./build-control.ts";
import { clusterRole } from "./cluster-role.ts";
import { GatewayService } from "./gateway.ts";
import { historyEntry } from "./history-entry.ts";
import { HostNixSettings } from "./host-nix-settings.ts";
import { askNixSettings, localSystem, nixBuilders, ownNix } from "./installed-nix.ts";
import { log } from "./log.ts";
import { ProvenanceService } from "./provenance.ts";
import { Provisioning, poolsOf } from "./provisioning.ts";
import { RebuildService } from "./rebuilds.ts";
import { storedDurations } from "./stored-durations.ts";
import { UploadService } from "./uploads.ts";

/**
 * Owns the components of a scheduler, wired together for one configuration. None of them acts until
 * it is started or asked.
 */
export class Components {
  readonly scheduler: Scheduler;
  readonly provisioning: Provisioning;
  readonly backend: Backend;
  readonly cluster: Cluster;
  readonly recorder: HistoryRecorder;
  readonly logs: LogStore;
  readonly builds: BuildControl;
  readonly nixSettings: HostNixSettings;
  readonly gateway: GatewayService = new GatewayService(this);
  /** What a request over HTTP must show to get a log. */
  logToken: string | undefined;
  readonly provenance: ProvenanceService = new ProvenanceService(this);
  readonly rebuilds: RebuildService = new RebuildService(this);
  readonly uploads: UploadService = new UploadService(this);
  /** What the operator should mend, by topic. */
  readonly #problems = new Map<string, string>();
  readonly #recent = new RecentBuilds();

  /** `onNixSettings` is called whenever Nix has been asked for its settings. */
  constructor(
    public config: Config,
    readonly clock: Clock,
    onNixSettings?: () => void,
  ) {
    this.backend = config.database
      ? new PostgresBackend(config.database, clock)
      : new EmbeddedBackend(stateDir(), clock);
    const killedBuilds = new KilledBuilds(clock, this.backend.documents, (reason) =>
      this.setProblem(
        "killed builds",
        reason && `cannot store which builds were killed: ${reason}`,
      ),
    );
    this.scheduler = new Scheduler(schedulerSettings(config, this.clock), killedBuilds);
    this.nixSettings = new HostNixSettings(clock, askNixSettings, (problem) => {
      this.setProblem("Nix's settings", problem);
      onNixSettings?.();
    });
    this.provisioning = new Provisioning(config, clock);
    this.scheduler.durations.readHistory = () => storedDurations(this.backend);
    this.cluster = new Cluster(this.scheduler, this.backend, clusterRole(this));
    // Until the provisioner has said otherwise, builds may wait for its pools.
    this.scheduler.supply({ pools: poolsOf(config, "queue"), machines: [] });
    const setProblem = (reason: string | undefined): void =>
      this.setProblem("history", reason && `cannot write the history: ${reason}`);
    this.recorder = new HistoryRecorder(
      clock,
      this.backend.history,
      () => this.config.historyLimit,
      setProblem,
    );
    this.logs = new LogStore(
      stateDir(),
      () => this.config.logs.maxSize,
      (reason) => this.setProblem("logs", reason && `cannot keep build logs: ${reason}`),
    );
    this.scheduler.logs = this.logs;
    const graphs = (): Graph[] => this.gateway.graphs?.live() ?? [];
    this.builds = new BuildControl(
      this.scheduler,
      graphs,
      this.recorder,
      () => this.cluster.isPeerStopping,
    );
    const buildCosts = new BuildCosts(this.scheduler);
    this.scheduler.events.on("finished", (build) => {
      this.#recent.add(finishedBuild(build));
      this.recorder.record(historyEntry(build, buildCosts.of(build)));
    });
  }

  configure(config: Config): void {
    this.config = config;
    this.scheduler.settings = schedulerSettings(config, this.clock);
    this.provisioning.configure(config);
  }

  /** The configured machines, as this process would reach them. `nixSettings` must be loaded. */
  machineSet(): BuilderSet {
    const { values } = this.nixSettings;
    return this.scheduler.registry.machineSet(
      this.config.builders ?? nixBuilders(values),
      localSystem(values),
      ownNix(),
    );
  }

  async loadDrains(): Promise<void> {
    this.scheduler.registry.setDrained(await this.backend.drained());
  }

  /**
   * `supposed` is demand to add to what there is, which only the scheduler that provisions can do.
   */
  pools(supposed?: readonly Demand[]): PoolReport[] {
    const leaders = this.cluster.leadersReport;
    if (leaders) return leaders as PoolReport[];
    const provisioners = [...this.provisioning.provisioners.values()];
    if (provisioners.length === 0) return this.scheduler.pools.map(reportUnmanagedPool);
    return provisioners.flatMap((provisioner) => reportPools(provisioner, supposed));
  }

  /** Notes a problem for the status, and logs it when it is new. */
  setProblem(topic: string, problem: string | undefined): void {
    if (problem && problem !== this.#problems.get(topic)) log("error", problem);
    if (problem) this.#problems.set(topic, problem);
    else if (this.#problems.delete(topic)) log("info", `${topic}: all is well again`);
  }

  status(windowSeconds: number): Status {
    const time = this.clock.now();
    const stopping = this.cluster.stopping
      ? ["this scheduler is stopping, and only finishes its builds"]
      : [];
    const pools = this.pools();
    return {
      version: VERSION,
      time,
      ...snapshotOf(this.scheduler, time),
      pools,
      graphs: this.gateway.graphs?.statuses() ?? [],
      rebuilds: this.rebuilds.recent,
      caches: this.uploads.summaries(),
      problems: [
        ...stopping,
        ...this.#problems.values(),
        ...pools.flatMap(({ name, warning }) => (warning ? `pool ${name}: ${warning}` : [])),
        ...this.uploads.problems(),
        ...this.scheduler.registry.problems(),
      ].map((message) => ({
        message,
      })),
      recent: windowSeconds > 0 ? this.#recent.since(time - windowSeconds * 1000) : [],
    };
  }
}
