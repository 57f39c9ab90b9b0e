import { RecentBuilds, type Status } from "../../metrics/index.ts";
import { reportPools } from "../../provisioner/index.ts";
import { stateDir, VERSION } from "../../relay/index.ts";
import {
  type Backend,
  EmbeddedBackend,
  type FarmRoster,
  finishedBuild,
  historyEntry,
  Recorder,
  Scheduler,
  snapshotOf,
} from "../../scheduler/index.ts";
import { type Config, schedulerSettings } from "../config/schema.ts";
import { localSystem, nixBuilders, nixSettings, ownNix } from "../installed-nix.ts";
import { log } from "../log.ts";
import { Provisioning } from "./provisioning.ts";

/** The parts of a scheduler, wired together for one configuration. None of them acts until it is started or asked. */
export class Parts {
  readonly scheduler: Scheduler;
  readonly provisioning: Provisioning;
  readonly backend: Backend = new EmbeddedBackend(stateDir());
  readonly recorder: Recorder;
  /** What the operator should mend, by topic. */
  readonly problems = new Map<string, string>();
  readonly #recent = new RecentBuilds();
  #nixSettings: ReadonlyMap<string, string> | undefined;

  constructor(public config: Config) {
    this.scheduler = new Scheduler(schedulerSettings(config));
    this.provisioning = new Provisioning(config);
    const complain = ({ message }: Error): void => log("warn", "cannot write the history", { reason: message });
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

  /** The machines of a `builders` value, by default the configured one, as this process would reach them. */
  roster(builders: string | undefined = this.config.builders): FarmRoster {
    this.#nixSettings ??= nixSettings();
    return this.scheduler.farm.roster(
      builders ?? nixBuilders(this.#nixSettings),
      localSystem(this.#nixSettings),
      ownNix(),
    );
  }

  async loadDrains(): Promise<void> {
    this.scheduler.farm.setDrained(await this.backend.drained());
  }

  status(windowSeconds: number): Status {
    const time = Date.now();
    return {
      version: VERSION,
      time,
      ...snapshotOf(this.scheduler, time),
      pools: [...this.provisioning.provisioners.values()].flatMap((provisioner) => reportPools(provisioner)),
      problems: [...this.problems.values(), ...this.scheduler.farm.problems()].map((message) => ({ message })),
      recent: windowSeconds > 0 ? this.#recent.since(time - windowSeconds * 1000) : [],
    };
  }
}
