import { mkdirSync } from "node:fs";
import { hostname } from "node:os";
import { join, resolve } from "node:path";
import { hostStore } from "../build-hook/index.ts";
import type { Cluster } from "../cluster/index.ts";
import type { Config } from "../config/index.ts";
import { readGatewayKey } from "../config/index.ts";
import { GatewayServer, type GatewaySettings, GatewayStore, tightest } from "../gateway/index.ts";
import type { Graphs } from "../graph/index.ts";
import { type SecretKey, storeDirFromEnv } from "../nix/index.ts";
import type { Rebuilds } from "../rebuild/index.ts";
import { type RelayConnection, stateDir } from "../relay/index.ts";
import type { BuilderSet, FutureBuild, Scheduler } from "../scheduler/index.ts";
import type { HistoryRecorder, LogStore } from "../state/index.ts";
import type { LocalNix } from "../stores/index.ts";
import { graphEntry } from "./history-entry.ts";
import type { HostNixSettings } from "./host-nix-settings.ts";
import { ownNix } from "./installed-nix.ts";
import { log } from "./log.ts";
import type { Commit, Service } from "./service.ts";
import type { UploadService } from "./uploads.ts";

const STORE_SETTINGS = {
  // Nothing is built in the gateway's store, and nothing but the gateway may delete from it.
  "build-users-group": "",
  "min-free": "0",
  "keep-outputs": "false",
  "keep-derivations": "false",
  // One path that cannot be substituted must not stop the others.
  "keep-going": "true",
  // The store reads each .drv that it is sent, and would refuse these kinds.
  "extra-experimental-features": "ca-derivations impure-derivations dynamic-derivations",
};

const MAX_LOG_LINES = 1000;
const REUSE_MS = 100;

interface GatewayComponents {
  readonly config: Config;
  readonly scheduler: Scheduler;
  readonly cluster: Cluster;
  readonly stopping: AbortSignal;
  readonly logs: LogStore;
  readonly recorder: HistoryRecorder;
  readonly uploads: Pick<
    UploadService,
    "readableCaches" | "prepareForGateway" | "substituterSettings" | "addGiven" | "problems"
  >;
  readonly rebuilds: { load(): Promise<Rebuilds> };
  readonly nixSettings: HostNixSettings;
  machineSet(): BuilderSet;
  setProblem(topic: string, problem: string | undefined): void;
}

/** Serves gateway clients. Its store is made when the first one calls. */
export class GatewayService implements Service {
  #secretKey: SecretKey | undefined;
  #server: GatewayServer | undefined;

  constructor(readonly components: GatewayComponents) {}

  /** Absent until a client has called. */
  get graphs(): Graphs | undefined {
    return this.#server?.graphs;
  }

  prepare(config: Config): Commit {
    const key = readGatewayKey(config);
    return () => {
      this.#secretKey = key;
    };
  }

  /** At most `limit` of the builds that graphs will submit, the nearest first. */
  futureBuilds(limit: number): FutureBuild[] {
    const steps = this.graphs?.futureSteps(limit) ?? [];
    if (steps.length === 0) return [];
    const machineSet = this.components.machineSet();
    return steps.map((step) => ({ ...step, machineSet }));
  }

  async serve(relay: RelayConnection): Promise<void> {
    await (await this.#opened()).serve(relay);
  }

  async store(): Promise<GatewayStore> {
    return (await this.#opened()).deps.store;
  }

  async #opened(): Promise<GatewayServer> {
    await this.components.nixSettings.load();
    await this.components.uploads.prepareForGateway();
    this.#server ??= this.#open();
    return this.#server;
  }

  #open(): GatewayServer {
    const { components } = this;
    const setting = (name: string): string | undefined => components.nixSettings.values.get(name);
    return new GatewayServer({
      scheduler: components.scheduler,
      store: this.#openStore(),
      logs: components.logs,
      publish: (given, store) => components.uploads.addGiven(given, store),
      uploadProblems: (client) => components.uploads.problems(client),
      onGraphEnded(graph) {
        // Each `nix copy --from` asks for a graph that has nothing to build.
        if (graph.runner?.plan.steps.length !== 0) components.recorder.record(graphEntry(graph));
      },
      nixSettings: () => components.nixSettings.values,
      stallMs: () => components.config.stallTimeout,
      hostStore: this.#briefly(() => hostStore(setting("store") ?? "auto")),
      machineSet: this.#briefly(() => components.machineSet()),
      substitute: () => setting("builders-use-substitutes") === "true",
      settings: this.#briefly(() => this.#settings()),
      reproduce: async (drvPath, signal, subscriber) => {
        const stores = [gatewayStoreLocation(components.config)];
        return (await components.rebuilds.load()).reproduce(drvPath, signal, {
          stores,
          subscriber,
        });
      },
      hasPublicCache: () => Object.values(components.config.caches).some(({ readUrl }) => readUrl),
    });
  }

  /** Each step of a graph asks several times for answers that take files to be read. */
  #briefly<T>(ask: () => T): () => T {
    let known: { answer: T; at: number; config: Config; nixSettings: object } | undefined;
    return () => {
      const { config, scheduler } = this.components;
      const nixSettings = this.components.nixSettings.values;
      const at = scheduler.clock.now();
      const isCurrent = known?.config === config && known.nixSettings === nixSettings;
      if (!known || !isCurrent || Math.abs(at - known.at) > REUSE_MS)
        known = { answer: ask(), at, config, nixSettings };
      return known.answer;
    };
  }

  /** The gateway obeys what a plain host with the same nix.conf would. */
  #settings(): GatewaySettings {
    const { config, nixSettings } = this.components;
    const { gateway } = config;
    const { values } = nixSettings;
    const { address = `drover@${hostname()}` } = gateway;
    return {
      ...gateway,
      logCommand: config.logs.maxSize > 0 ? `ssh ${address} log` : undefined,
      keepGoing: gateway.keepGoing || values.get("keep-going") === "true",
      alwaysAllowSubstitutes: values.get("always-allow-substitutes") === "true",
      logLines: Math.min(Number(values.get("log-lines") ?? 25), MAX_LOG_LINES),
      limits: tightest(nixSettings.limits, {
        timeoutSeconds: Math.ceil(gateway.buildTimeout / 1000),
      }),
    };
  }

  #openStore(): GatewayStore {
    const { components } = this;
    const { cluster } = components;
    const { uri: root, nix } = gatewayStoreLocation(components.config);
    mkdirSync(root, { recursive: true, mode: 0o700 });
    return new GatewayStore({
      root,
      storeDir: storeDirFromEnv(),
      nix,
      builderNix: ownNix(),
      clock: components.scheduler.clock,
      maxSize: () => components.config.gateway.maxSize,
      shared: () => components.stopping.aborted || cluster.isPredecessorStopping,
      onProblem: (reason) =>
        components.setProblem(
          "gateway's store",
          reason && `cannot collect the gateway's store: ${reason}`,
        ),
      setProblem: (topic, problem) => components.setProblem(topic, problem),
      substituters() {
        const { values } = components.nixSettings;
        const ofHost = values.get("substituters")?.match(/\S+/g) ?? [];
        return values.get("substitute") === "false"
          ? []
          : [...ofHost, ...components.uploads.readableCaches.map(({ url }) => url)];
      },
      ownCaches: () => components.uploads.readableCaches,
      moreSettings: () => components.uploads.substituterSettings(),
      onDamage: (path) =>
        log("error", "dropping a damaged path from the gateway's store", { path }),
      secretKey: () => this.#secretKey,
    });
  }
}

/** The directory of the gateway's store, which may not exist yet, and how it is opened. */
export function gatewayStoreLocation({ gateway }: Config): { uri: string; nix: LocalNix } {
  const uri = resolve(gateway.store ?? join(stateDir(), "gateway"));
  return { uri, nix: { ...ownNix(), settings: STORE_SETTINGS, neverBuilds: true } };
}
