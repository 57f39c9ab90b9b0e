import { Cluster, SharedSlots } from "../cluster/index.ts";
import {
  type Config,
  prepareEnvironmentFile,
  readLogToken,
  schedulerSettings,
} from "../config/index.ts";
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
} from "../scheduler/index.ts";
import {
  type Backend,
  EmbeddedBackend,
  HistoryRecorder,
  LogStore,
  PostgresBackend,
  RunningBuildFiles,
} from "../state/index.ts";
import { Quarantine } from "../stores/index.ts";
import type { Clock } from "../time/index.ts";
import { BuildControl } from "./build-control.ts";
import { clusterRole } from "./cluster-role.ts";
import { GatewayService } from "./gateway.ts";
import { historyEntry } from "./history-entry.ts";
import { HostNixSettings } from "./host-nix-settings.ts";
import { askNixSettings, localSystem, nixBuilders, ownNix } from "./installed-nix.ts";
import { log } from "./log.ts";
import { Pins } from "./pins.ts";
import { ProvenanceService } from "./provenance.ts";
import { Provisioning, poolsOf } from "./provisioning.ts";
import { RebuildService } from "./rebuilds.ts";
import type { Commit, Service } from "./service.ts";
import { storedDurations } from "./stored-durations.ts";
import { TrimService } from "./trims.ts";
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
  readonly quarantine = new Quarantine();
  readonly gateway: GatewayService = new GatewayService(this);
  readonly provenance: ProvenanceService = new ProvenanceService(this);
  readonly rebuilds: RebuildService = new RebuildService(this);
  readonly uploads: UploadService = new UploadService(this);
  readonly pins: Pins = new Pins(this);
  /** In the order in which they are committed and closed. */
  readonly services: readonly Service[];
  readonly #stop = new AbortController();
  /** The one record of whether this scheduler is stopping. */
  readonly stopping = this.#stop.signal;
  /** What the operator should mend, by topic. */
  readonly #problems = new Map<string, string>();
  readonly #recent = new RecentBuilds();
  #config: Config;
  #logToken: string | undefined;

  /** `onNixSettings` is called whenever Nix has been asked for its settings. */
  constructor(
    config: Config,
    readonly clock: Clock,
    onNixSettings?: () => void,
  ) {
    const reporter =
      (topic: string, what: string) =>
      (reason: string | undefined): void =>
        this.setProblem(topic, reason && `cannot ${what}: ${reason}`);
    this.#config = config;
    this.backend = config.database
      ? new PostgresBackend(config.database, clock)
      : new EmbeddedBackend(stateDir(), clock);
    const { history, documents } = this.backend;
    this.logs = new LogStore(
      stateDir(),
      () => this.config.logs.maxSize,
      reporter("logs", "keep build logs"),
    );
    this.recorder = new HistoryRecorder(
      clock,
      history,
      () => this.config.historyLimit,
      reporter("history", "write the history"),
    );
    this.nixSettings = new HostNixSettings(clock, askNixSettings, (problem) => {
      this.setProblem("Nix's settings", problem);
      onNixSettings?.();
    });
    const slots: SharedSlots = new SharedSlots({
      clock,
      entries: () => this.scheduler.machines.entries(),
      onChange: () => {
        this.scheduler.reconsider();
        if (slots.peers.activities.length > 0) this.rebuilds.notePeer();
      },
    });
    this.scheduler = new Scheduler({
      settings: () => schedulerSettings(this.config, clock),
      killedBuilds: new KilledBuilds(
        clock,
        documents,
        reporter("killed builds", "store which builds were killed"),
      ),
      quarantine: this.quarantine,
      leases: slots,
      logs: this.logs,
      runningBuildFiles: new RunningBuildFiles(
        stateDir(),
        clock,
        reporter("running builds", "record running builds, so a restart waits for them"),
      ),
      readDurations: () => storedDurations(this.backend),
      futureBuilds: (limit) => this.gateway.futureBuilds(limit),
    });
    this.provisioning = new Provisioning(config, clock);
    this.cluster = new Cluster(this.scheduler, slots, this.backend, clusterRole(this));
    // Until the provisioner has said otherwise, builds may wait for its pools.
    this.scheduler.supply({ pools: poolsOf(config, "queue"), machines: [] });
    const graphs = (): Graph[] => this.gateway.graphs?.live() ?? [];
    this.builds = new BuildControl(
      this.scheduler,
      graphs,
      this.recorder,
      () => this.cluster.isPredecessorStopping,
    );
    const buildCosts = new BuildCosts(this.scheduler);
    this.scheduler.events.on("finished", (build) => {
      this.#recent.add(finishedBuild(build));
      this.recorder.record(historyEntry(build, buildCosts.of(build)));
    });
    const { gateway, provisioning, rebuilds, uploads, provenance } = this;
    const core = { prepare: this.#prepare.bind(this), close: this.#close.bind(this) };
    this.services = [
      core,
      gateway,
      provisioning,
      rebuilds,
      uploads,
      provenance,
      new TrimService(this),
    ];
  }

  get config(): Config {
    return this.#config;
  }

  /** What a request over HTTP must show to get a log. */
  get logToken(): string | undefined {
    return this.#logToken;
  }

  stop(): void {
    this.#stop.abort(new Error("the scheduler is stopping"));
    for (const service of this.services) service.stop?.();
  }

  /** The configured machines, as this process would reach them. `nixSettings` must be loaded. */
  machineSet(): BuilderSet {
    const { values } = this.nixSettings;
    return this.scheduler.machines.machineSet(
      this.config.builders ?? nixBuilders(values),
      localSystem(values),
      ownNix(),
    );
  }

  async loadDrains(): Promise<void> {
    this.scheduler.machines.setDrained(await this.backend.drained());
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
    const stopping = this.stopping.aborted
      ? ["this scheduler is stopping, and only finishes its builds"]
      : [];
    const pools = this.pools();
    return {
      version: VERSION,
      time,
      ...this.scheduler.snapshot(),
      pools,
      graphs: this.gateway.graphs?.statuses() ?? [],
      rebuilds: this.rebuilds.recent,
      caches: this.uploads.summaries(),
      problems: [
        ...stopping,
        ...this.#problems.values(),
        ...pools.flatMap(({ name, warning }) => (warning ? `pool ${name}: ${warning}` : [])),
        ...this.uploads.problems(),
        ...this.scheduler.machines.problems(),
      ].map((message) => ({
        message,
      })),
      recent: windowSeconds > 0 ? this.#recent.since(time - windowSeconds * 1000) : [],
    };
  }

  #prepare(config: Config): Commit {
    const applyEnvironment = prepareEnvironmentFile(config);
    const logToken = readLogToken(config);
    return () => {
      applyEnvironment();
      this.#config = config;
      this.#logToken = logToken;
    };
  }

  async #close(): Promise<void> {
    const closed = this.scheduler.close();
    this.cluster.close();
    await this.recorder.flush();
    await this.logs.flush();
    await closed;
  }
}
