import { existsSync } from "node:fs";
import { join } from "node:path";
import { until } from "./process.ts";

/** Starts a nix-daemon that trusts nobody, and returns the environment of its clients. */
export async function startDaemon(host, env = {}) {
  const socket = join(host.dir, "daemon.sock");
  const config = `trusted-users =\nallowed-users = *\n${env.NIX_CONFIG ?? ""}`;
  host.run(join(host.lab.nix, "nix-daemon"), [], {
    ...env,
    NIX_DAEMON_SOCKET_PATH: socket,
    NIX_CONFIG: config,
  });
  await until("nix-daemon", () => existsSync(socket));
  return { NIX_CONFIG: `store = daemon?root=${host.store}`, NIX_DAEMON_SOCKET_PATH: socket };
}

export async function untrustingBuilder(lab, conf = "", NIX_CONFIG = "") {
  const env = {};
  const builder = await lab.builder("a", { env, conf });
  await builder.die();
  Object.assign(env, await startDaemon(builder, { NIX_CONFIG }));
  return builder.start();
}
