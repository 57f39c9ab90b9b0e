import { spawnSync } from "node:child_process";
import { chmodSync, mkdirSync } from "node:fs";
import { join, resolve } from "node:path";
import { hostStore } from "../build-hook/index.ts";
import type { Cluster } from "../cluster/index.ts";
import type { Config } from "../config/index.ts";
import { GatewayServer, GatewayStore } from "../gateway/index.ts";
import type { Graphs } from "../graph/index.ts";
import { type SecretKey, storeDirFromEnv } from "../nix/index.ts";
import { type RelayConnection, stateDir } from "../relay/index.ts";
import type { BuilderSet, LocalNix, Scheduler } from "../scheduler/index.ts";
import type { HostNixSettings } from "./host-nix-settings.ts";
import { ownNix } from "./installed-nix.ts";
import { log } from "./log.ts";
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

interface GatewayComponents {
  readonly config: Config;
  readonly scheduler: Scheduler;
  readonly cluster: Cluster;
  readonly uploads: Pick<UploadService, "substituterSettings">;
  readonly nixSettings: HostNixSettings;
  machineSet(): BuilderSet;
}

/** Serves gateway clients. Its store is made when the first one calls. */
export class GatewayService {
  secretKey: SecretKey | undefined;
  #server: GatewayServer | undefined;

  constructor(readonly components: GatewayComponents) {}

  /** Absent until a client has called. */
  get graphs(): Graphs | undefined {
    return this.#server?.graphs;
  }

  async serve(relay: RelayConnection): Promise<void> {
    await this.components.nixSettings.load();
    this.#server ??= this.#open();
    await this.#server.serve(relay);
  }

  #open(): GatewayServer {
    const { components } = this;
    const setting = (name: string): string | undefined => components.nixSettings.values.get(name);
    components.scheduler.futureBuilds = (limit) => {
      const machineSet = components.machineSet();
      return this.graphs?.futureSteps(limit).map((step) => ({ ...step, machineSet })) ?? [];
    };
    return new GatewayServer({
      scheduler: components.scheduler,
      store: this.#openStore(),
      hostStore: () => hostStore(setting("store") ?? "auto"),
      machineSet: () => components.machineSet(),
      substitute: () => setting("builders-use-substitutes") === "true",
      settings: () => components.config.gateway,
      hasPublicCache: () => Object.values(components.config.caches).some(({ readUrl }) => readUrl),
    });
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
      clock: components.scheduler.settings.clock,
      maxSize: () => components.config.gateway.maxSize,
      shared: () => cluster.stopping || cluster.isPeerStopping,
      onError: ({ message }) =>
        log("warn", "cannot collect the gateway's store", { reason: message }),
      hasSubstituters: () =>
        components.nixSettings.values.get("substitute") !== "false" &&
        (components.nixSettings.values.get("substituters") !== "" ||
          "extra-substituters" in components.uploads.substituterSettings()),
      moreSettings: () => components.uploads.substituterSettings(),
      secretKey: () => this.secretKey,
    });
  }
}

/** The directory of the gateway's store, which may not exist yet, and how it is opened. */
export function gatewayStoreLocation({ gateway }: Config): { uri: string; nix: LocalNix } {
  const uri = resolve(gateway.store ?? join(stateDir(), "gateway"));
  return { uri, nix: { ...ownNix(), settings: STORE_SETTINGS } };
}

/** Lets a group open the gateway's socket, or nobody but its owner. */
export function shareSocket(path: string, group: string | undefined): void {
  chmodSync(path, 0o600);
  if (!group) return;
  const { status, stderr, error } = spawnSync("chgrp", ["--", group, path], { encoding: "utf8" });
  if (status !== 0) {
    throw new Error(
      `gateway.group: ${error?.message ?? stderr.trim()}. It must name a group that exists and, ` +
        "unless the scheduler runs as root, has its user as a member",
    );
  }
  chmodSync(path, 0o660);
}
