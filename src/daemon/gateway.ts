import { execFileSync } from "node:child_process";
import { chmodSync, mkdirSync } from "node:fs";
import { join, resolve } from "node:path";
import { hostStore } from "../build-hook/index.ts";
import { GatewayServer, GatewayStore } from "../gateway/index.ts";
import { type RelayConnection, stateDir } from "../relay/index.ts";
import type { Components } from "./components.ts";
import { ownNix } from "./installed-nix.ts";
import { log } from "./log.ts";

/** Serves gateway clients. Its store is made when the first one calls. */
export function gatewayService(components: Components): (relay: RelayConnection) => Promise<void> {
  let service: GatewayServer | undefined;
  return async (relay) => {
    service ??= open(components);
    await service.serve(relay);
  };
}

function open(components: Components): GatewayServer {
  const root = resolve(components.config.gateway.store ?? join(stateDir(), "gateway"));
  mkdirSync(root, { recursive: true, mode: 0o700 });
  // Nothing is built there, and nothing but the gateway may delete from it.
  const nix = {
    ...ownNix(),
    settings: {
      "build-users-group": "",
      "min-free": "0",
      "keep-outputs": "false",
      "keep-derivations": "false",
    },
  };
  const setProblem = ({ message }: Error): void =>
    log("warn", "cannot collect the gateway's store", { reason: message });
  const { cluster } = components;
  const inHandover = (): boolean =>
    cluster.stopping || cluster.slots.peers.activities.some(({ stopping }) => stopping);
  const deps = {
    scheduler: components.scheduler,
    store: new GatewayStore(
      { nix, builderNix: ownNix() },
      root,
      components.scheduler.settings.clock,
      () => components.config.gateway.maxSize,
      inHandover,
      setProblem,
    ),
    hostStore: hostStore(components.nixSettings.get("store") ?? "auto"),
    machineSet: () => components.machineSet(),
    substitute: () => components.nixSettings.get("builders-use-substitutes") === "true",
  };
  return new GatewayServer(deps, () => components.config.gateway);
}

/** Lets a group open the gateway's socket, or nobody but its owner. */
export function shareSocket(path: string, group: string | undefined): void {
  chmodSync(path, 0o600);
  if (!group) return;
  execFileSync("chgrp", ["--", group, path], { stdio: "pipe" });
  chmodSync(path, 0o660);
}
