import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { split } from "shlex";
import { decodeHostKey } from "./public-key.ts";
import { spawnChannel } from "./spawn-channel.ts";
import { StartupGate } from "./startup-gate.ts";
import { type Channel, type Destination, KEEPALIVES, type SshOptions, type Transport } from "./transport.ts";

const PINNED_ALIAS = "drover-builder";

/** The arguments that name the destination, as stock Nix passes them. */
export function destinationArguments({ host, user, port, sshKey, compress }: Destination): string[] {
  return [
    ...(sshKey ? ["-i", sshKey] : []),
    ...(compress ? ["-C"] : []),
    ...(port ? ["-p", String(port)] : []),
    "--",
    user ? `${user}@${host}` : host,
  ];
}

/** Runs the user's own `ssh`, one process per command. */
export class OpenSshTransport implements Transport {
  readonly client = "OpenSSH";
  readonly #destination: Destination;
  readonly #options: SshOptions;
  readonly #gate = new StartupGate();
  readonly #channels = new Set<Channel>();

  constructor(destination: Destination, options: SshOptions) {
    this.#destination = destination;
    this.#options = options;
  }

  run<T>(command: string, greet: (channel: Channel) => Promise<T>): Promise<T> {
    return this.#gate.pass(async () => {
      const { hostKey } = this.#destination;
      const pin = hostKey === undefined ? undefined : writeKnownHosts(hostKey);
      try {
        // The askpass settings reach the ssh of a ProxyJump, which BatchMode does not.
        const env = { ...this.#options.env, DISPLAY: undefined, SSH_ASKPASS: undefined, SSH_ASKPASS_REQUIRE: "never" };
        const channel = spawnChannel("ssh", [...this.#arguments(pin?.file), command], env);
        this.#channels.add(channel);
        void channel.ended.then(() => this.#channels.delete(channel));
        return await greet(channel);
      } finally {
        pin?.remove();
      }
    });
  }

  close(): void {
    for (const channel of this.#channels) channel.close();
  }

  /** ssh keeps the first value that it is given: what we insist on, then the user's options, then our defaults. */
  #arguments(pinFile: string | undefined): string[] {
    const { env, connectTimeoutMs, deadAfterMs } = this.#options;
    // A master that the user started is used. Becoming one would tie the other sessions to this one's life.
    const insisted = ["BatchMode=yes", "ControlMaster=no", "RemoteCommand=none", "ClearAllForwardings=yes"];
    const pinned = [
      "StrictHostKeyChecking=yes",
      `UserKnownHostsFile="${pinFile}"`,
      "GlobalKnownHostsFile=/dev/null",
      `HostKeyAlias=${PINNED_ALIAS}`,
      "CheckHostIP=no",
      "UpdateHostKeys=no",
      "NoHostAuthenticationForLocalhost=no",
    ];
    const defaults = [
      `ConnectTimeout=${Math.ceil(connectTimeoutMs / 1000)}`,
      `ServerAliveInterval=${Math.ceil(deadAfterMs / KEEPALIVES / 1000)}`,
      `ServerAliveCountMax=${KEEPALIVES - 1}`,
    ];
    const asOptions = (settings: string[]): string[] => settings.map((setting) => `-o${setting}`);
    return [
      ...["-x", "-a", "-T"],
      ...asOptions(pinFile ? [...insisted, ...pinned] : insisted),
      ...userOptions(env.NIX_SSHOPTS ?? ""),
      ...asOptions(defaults),
      ...destinationArguments(this.#destination),
    ];
  }
}

function userOptions(text: string): string[] {
  try {
    return split(text);
  } catch (error) {
    throw new Error(`cannot read NIX_SSHOPTS: ${(error as Error).message}`);
  }
}

function writeKnownHosts(hostKey: string): { file: string; remove(): void } {
  const { type, blob } = decodeHostKey(hostKey);
  const directory = mkdtempSync(join(tmpdir(), "drover-host-key-"));
  const file = join(directory, "known_hosts");
  writeFileSync(file, `${PINNED_ALIAS} ${type} ${blob.toString("base64")}\n`);
  return { file, remove: () => rmSync(directory, { recursive: true, force: true }) };
}
