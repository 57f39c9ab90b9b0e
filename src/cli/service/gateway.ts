import { execFileSync } from "node:child_process";
import { chmodSync, mkdirSync } from "node:fs";
import { join, resolve } from "node:path";
import { hostStore } from "../../build-hook/index.ts";
import { GatewayDoor, GatewayStore } from "../../gateway/index.ts";
import { type Caller, stateDir } from "../../relay/index.ts";
import { ownNix } from "../installed-nix.ts";
import { log } from "../log.ts";
import type { Parts } from "./parts.ts";

/** Serves gateway clients. Its store is made when the first one calls. */
export function gatewayDoor(parts: Parts): (caller: Caller) => Promise<void> {
  let door: GatewayDoor | undefined;
  return async (caller) => {
    door ??= open(parts);
    await door.serve(caller);
  };
}

function open(parts: Parts): GatewayDoor {
  const root = resolve(parts.config.gateway.store ?? join(stateDir(), "gateway"));
  mkdirSync(root, { recursive: true, mode: 0o700 });
  // Nothing is built there, and nothing but the gateway may delete from it.
  const nix = {
    ...ownNix(),
    settings: { "build-users-group": "", "min-free": "0", "keep-outputs": "false", "keep-derivations": "false" },
  };
  const complain = ({ message }: Error): void => log("warn", "cannot collect the gateway's store", { reason: message });
  const { cluster } = parts;
  const inHandover = (): boolean => cluster.stopping || cluster.slots.peers.activities.some(({ stopping }) => stopping);
  const around = {
    scheduler: parts.scheduler,
    store: new GatewayStore(nix, root, () => parts.config.gateway.maxSize, inHandover, complain),
    hostStore: hostStore(parts.nixSettings.get("store") ?? "auto"),
    roster: () => parts.roster(),
    substitute: () => parts.nixSettings.get("builders-use-substitutes") === "true",
  };
  return new GatewayDoor(around, () => parts.config.gateway);
}

/** Lets a group open the gateway's socket, or nobody but its owner. */
export function shareSocket(path: string, group: string | undefined): void {
  chmodSync(path, 0o600);
  if (!group) return;
  execFileSync("chgrp", ["--", group, path], { stdio: "pipe" });
  chmodSync(path, 0o660);
}
