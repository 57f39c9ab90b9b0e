import { chmodSync, chownSync, mkdirSync, renameSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { NOBODY } from "./nixos-root.ts";

const SOCKET_DIR = "/nix/var/nix/daemon-socket";

/**
 * The nix-daemon of a NixOS host. As under systemd, its socket takes calls before it has started.
 */
export class NixDaemon {
  constructor(host, socketName, settings, env) {
    this.host = host;
    this.socket = join(SOCKET_DIR, socketName);
    const directory = join(host.store, SOCKET_DIR);
    mkdirSync(directory, { recursive: true });
    // Closing a server removes the name that it listened on.
    const server = createServer().listen(join(host.dir, "new.sock"));
    renameSync(join(host.dir, "new.sock"), join(directory, socketName));
    chmodSync(join(directory, socketName), 0o666);
    const lines = Object.entries(settings).map(([name, value]) => `${name} = ${value}`);
    const NIX_CONFIG = [env.NIX_CONFIG ?? "", ...lines].join("\n");
    server._handle.setBlocking(true);
    this.process = host.run(
      "/bin/sh",
      ["-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec ${host.nix}/nix-daemon --daemon`],
      { PATH: host.pathOf("nix-daemon"), ...env, NIX_CONFIG },
      { stdio: ["ignore", "pipe", "pipe", server._handle.fd] },
    );
    server.close();
  }

  /** Runs one of its clients as an unprivileged user. */
  runAsUser(program, args) {
    const home = join(this.host.dir, "user");
    mkdirSync(home, { recursive: true });
    chownSync(home, NOBODY, NOBODY);
    const env = { HOME: home, TMPDIR: home, NIX_DAEMON_SOCKET_PATH: this.socket };
    return Object.assign(this.host.run(program, args, env, { uid: NOBODY }), { daemon: this });
  }
}
