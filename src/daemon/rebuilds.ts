import { existsSync } from "node:fs";
import { join } from "node:path";
import { hostStore } from "../build-hook/index.ts";
import type { Cluster } from "../cluster/index.ts";
import type { Config } from "../config/index.ts";
import type { RebuildDeps, RebuildReport, Rebuilds } from "../rebuild/index.ts";
import { stateDir } from "../relay/index.ts";
import type { BuilderSet, SavedOutputs, Scheduler } from "../scheduler/index.ts";
import type { HistoryRecorder } from "../state/index.ts";
import type { Quarantine } from "../stores/index.ts";
import { gatewayStoreLocation } from "./gateway.ts";
import type { HostNixSettings } from "./host-nix-settings.ts";
import { ownNix } from "./installed-nix.ts";
import type { Commit, Service } from "./service.ts";

const VERDICTS_IN_STATUS = 20;

interface RebuildComponents {
  readonly config: Config;
  readonly scheduler: Scheduler;
  readonly cluster: Cluster;
  readonly stopping: AbortSignal;
  readonly quarantine: Quarantine;
  readonly recorder: HistoryRecorder;
  readonly nixSettings: HostNixSettings;
  machineSet(): BuilderSet;
  setProblem(topic: string, problem: string | undefined): void;
}

/** Loads the code for rebuilds once there is a use for it. */
export class RebuildService implements Service {
  #loading: Promise<Rebuilds> | undefined;
  #rebuilds: Rebuilds | undefined;
  readonly #directory = join(stateDir(), "rebuilds");
  readonly #offer = (saved: SavedOutputs): void => this.#rebuilds?.offer(saved);

  constructor(readonly components: RebuildComponents) {}

  get busy(): boolean {
    return this.#rebuilds?.busy ?? false;
  }

  /** The latest first. */
  get recent(): RebuildReport[] {
    return this.#rebuilds?.history.latest(VERDICTS_IN_STATUS) ?? [];
  }

  prepare({ rebuilds }: Config): Commit {
    const { events } = this.components.scheduler;
    return () => {
      events.off("outputs", this.#offer);
      if (rebuilds.share > 0) events.on("outputs", this.#offer);
    };
  }

  /** An earlier scheduler may have left a second copy on a builder, which no build may meet. */
  async start(): Promise<void> {
    if (this.components.config.rebuilds.share > 0 || existsSync(this.#directory)) await this.load();
  }

  async load(): Promise<Rebuilds> {
    await this.components.nixSettings.load();
    this.#loading ??= import("../rebuild/index.ts").then(({ Rebuilds }) => {
      this.#rebuilds = new Rebuilds(this.#deps());
      return this.#rebuilds;
    });
    return this.#loading;
  }

  notePeer(): void {
    this.#rebuilds?.notePeer();
  }

  #deps(): RebuildDeps {
    const { components } = this;
    const { scheduler, cluster, recorder, quarantine, stopping } = components;
    const nix = ownNix();
    const setting = (name: string): string | undefined => components.nixSettings.values.get(name);
    const host = (): ReturnType<typeof hostStore> => hostStore(setting("store") ?? "auto");
    return {
      scheduler,
      quarantine,
      stopping,
      nix,
      directory: this.#directory,
      settings: () => components.config.rebuilds,
      limits: () => components.nixSettings.limits,
      machineSet: () => components.machineSet(),
      hostStore: host,
      stores() {
        const gateway = gatewayStoreLocation(components.config);
        return [{ uri: host().uri, nix }, ...(existsSync(gateway.uri) ? [gateway] : [])];
      },
      async builtOn(drvPath) {
        const filter = { name: drvPath, result: "built", limit: 1 };
        const [latest] = await recorder.search(filter).catch(() => []);
        return latest?.machine ?? undefined;
      },
      hasPeers: () => cluster.slots.peers.activities.length > 0,
      random: Math.random,
      setProblem: (topic, problem) => components.setProblem(topic, problem),
    };
  }
}
