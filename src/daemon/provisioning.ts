import { EventEmitter } from "node:events";
import { hostname } from "node:os";
import { type ScheduledTask, schedule } from "node-cron";
import { type Config, schedulerSettings } from "../config/index.ts";
import {
  type CostLedger,
  Costs,
  Ec2Cloud,
  type HydraSettings,
  hydraWorkload,
  instanceSsh,
  Journal,
  LoginProblems,
  NO_WORK,
  type Pool,
  Provisioner,
  type ProvisionerEvents,
  type Workload,
} from "../provisioner/index.ts";
import { localUser } from "../scheduler/index.ts";
import type { Documents } from "../state/index.ts";
import type { Clock, Timer } from "../time/index.ts";
import { CRON_OPTIONS } from "./cron-options.ts";
import type { Commit, Service } from "./service.ts";

const TICK_MS = 100;

/**
 * Pools are sized either for Drover's queue or for Hydra's. Each set has a fleet tag and a journal
 * of its own.
 */
type PoolSet = "queue" | "hydra";

export function poolsOf({ pools, hydra }: Config, set: PoolSet): Pool[] {
  return pools.filter(
    ({ name }) =>
      (hydra !== undefined && (hydra.pools?.includes(name) ?? true)) === (set === "hydra"),
  );
}

/** Owns the provisioners of one configuration, their EC2 clients and the timers that drive them. */
export class Provisioning implements Service {
  readonly events = new EventEmitter<ProvisionerEvents>();
  readonly provisioners = new Map<PoolSet, Provisioner>();
  readonly #clouds = new Map<string, Ec2Cloud>();
  #config: Config;
  #costs: Costs | undefined;
  #hydra: HydraSettings | undefined;
  #timer: Timer | undefined;
  #task: ScheduledTask | undefined;

  constructor(
    config: Config,
    readonly clock: Clock,
  ) {
    this.#config = config;
  }

  /**
   * Whether some instance is being paid for, or a pool could want one without a build having been
   * offered.
   */
  get active(): boolean {
    const members = [...this.provisioners.values()].flatMap((provisioner) => provisioner.members);
    return (
      members.some(
        ({ stage, instance }) => stage.name !== "stopped" || instance?.state === "running",
      ) || this.provisioners.has("hydra")
    );
  }

  /** The costs as this process has counted them, which is ahead of what is stored. */
  get ledger(): CostLedger | undefined {
    return this.#costs?.ledger;
  }

  /** Reads the journals. Nothing is changed before `run`. */
  async open(documents: Documents, queue: Workload): Promise<void> {
    this.#hydra = this.#config.hydra;
    this.provisioners.clear();
    this.#costs = new Costs(this.#config, documents, this.clock, (operation, { message }) =>
      this.events.emit("failure", { operation, reason: message }),
    );
    await this.#costs.load();
    const logins = new LoginProblems({ logsIn: queue !== NO_WORK, clock: this.clock });
    await this.#openSet("queue", documents, queue, logins);
    const hydra = this.#hydra;
    const members = (): Provisioner["members"] => this.provisioners.get("hydra")?.members ?? [];
    if (hydra)
      await this.#openSet(
        "hydra",
        documents,
        hydraWorkload(() => this.#hydra ?? hydra, members),
        logins,
      );
  }

  /** Whenever `mayAct` is false, only heartbeats go on. */
  run(mayAct: () => boolean): void {
    const tick = (): void => {
      for (const provisioner of this.provisioners.values())
        provisioner[mayAct() ? "tick" : "keepAlive"]();
    };
    this.#schedule();
    tick();
    this.#timer?.cancel();
    this.#timer = this.clock.every(TICK_MS, tick);
  }

  prepare(config: Config): Commit {
    return () => {
      this.#config = config;
      if (this.#costs) this.#costs.settings = config;
      this.#hydra = config.hydra ?? this.#hydra;
      for (const [set, each] of this.provisioners) each.configure(poolsOf(config, set));
      if (this.#task) this.#schedule();
    };
  }

  /** Leaves the instances running for the next provisioner. Only heartbeats go on. */
  stop(): void {
    void this.#task?.destroy();
    this.#task = undefined;
    for (const provisioner of this.provisioners.values()) provisioner.halt();
  }

  /** Drops the provisioners, once another scheduler has taken over their instances. */
  forget(): void {
    this.#costs = undefined;
    this.provisioners.clear();
  }

  #schedule(): void {
    const reconcile = (): void => {
      for (const provisioner of this.provisioners.values()) provisioner.reconcile();
    };
    void this.#task?.destroy();
    this.#task = schedule(this.#config.reconcile, reconcile, CRON_OPTIONS);
  }

  /** The instances of a region that has lost its pools are drained with the credentials it had. */
  #cloud(region: string): Ec2Cloud {
    const { pools } = this.#config;
    const pool = pools.find(({ ec2 }) => ec2.region === region);
    const known = this.#clouds.get(region);
    if (known && (!pool || pool.ec2.profile === known.account.profile)) return known;
    const cloud = new Ec2Cloud({ region, profile: (pool ?? pools[0])?.ec2.profile }, this.clock);
    this.#clouds.set(region, cloud);
    return cloud;
  }

  async #openSet(
    set: PoolSet,
    documents: Documents,
    workload: Workload,
    logins: LoginProblems,
  ): Promise<void> {
    const suffix = set === "hydra" ? "/hydra" : "";
    const { fleet } = this.#config;
    const deps = {
      ssh: instanceSsh(() => schedulerSettings(this.#config, this.clock)),
      loginProblem: (pool: Pool) => logins.of(pool),
      events: this.events,
      costs: this.#costs,
      journal: new Journal(documents, `fleet-${set}`),
      cloud: (region: string) => this.#cloud(region),
      clock: this.clock,
      random: Math.random,
    };
    const name = {
      configured: fleet && fleet + suffix,
      fallback: `${localUser()}@${hostname()}${suffix}`,
    };
    this.provisioners.set(
      set,
      await Provisioner.open(deps, workload, poolsOf(this.#config, set), name),
    );
  }
}
