import { spawn } from "node:child_process";
import { existsSync, rmSync, writeFileSync } from "node:fs";
import { LoginLimiter } from "./login-limiter.ts";
import {
  defaultOptions,
  forwardsPorts,
  mayMultiplex,
  servesOtherSessions,
  statedTimeoutMs,
} from "./openssh-options.ts";
import { privatePath } from "./private-path.ts";
import { decodeHostKey } from "./public-key.ts";
import { spawnChannel } from "./spawn-channel.ts";
import { destinationFlags, destinationName, nixSshOptions, type SshConfig } from "./ssh-config.ts";
import { failureInOpenSshOutput, SshError } from "./ssh-error.ts";
import type { Channel, Destination, Environment, SshOptions, Transport } from "./transport.ts";

/**
 * A control master that nobody closes, as when the scheduler is killed, leaves after this long
 * without sessions.
 */
const MASTER_IDLE_SECONDS = 300;

/**
 * Runs the user's own `ssh`, one process per command. Where their configuration allows it, the
 * commands share a login.
 */
export class OpenSshTransport implements Transport {
  readonly client = "OpenSSH";
  readonly #limiter: LoginLimiter;
  readonly #channels = new Set<Channel>();
  #controlPath: string | undefined;

  constructor(
    readonly destination: Destination,
    readonly config: SshConfig | undefined,
    readonly options: SshOptions,
  ) {
    this.#limiter = new LoginLimiter(options.clock);
  }

  /** The control master may be ours or the user's. */
  get hasLogin(): boolean {
    const path = this.#controlPath ?? this.config?.values.get("controlpath")?.[0];
    return path !== undefined && existsSync(path);
  }

  run<T>(command: string, greet: (channel: Channel) => Promise<T>): Promise<T> {
    return this.#limiter.run(async () => {
      const { hostKey } = this.destination;
      const pinFile = hostKey === undefined ? undefined : writeKnownHosts(hostKey);
      try {
        const channel = this.#start([...this.#arguments(pinFile), "--", command]);
        return await greet(channel).catch((error) => Promise.reject(this.#explain(error, channel)));
      } finally {
        if (pinFile) rmSync(pinFile, { force: true });
      }
    });
  }

  close(): void {
    for (const channel of this.#channels) channel.close();
    if (!this.#controlPath || !existsSync(this.#controlPath)) return;
    const args = ["-O", "exit", "-S", this.#controlPath, "--", this.destination.host];
    spawn("ssh", args, { env: this.options.env, cwd: "/", stdio: "ignore", detached: true })
      .on("error", () => {})
      .unref();
  }

  #explain(error: Error, channel: Channel): Error {
    if (this.config?.sshMissing) return new SshError("not-installed", error.message);
    const failure = channel.exitCode() === 255 && failureInOpenSshOutput(error.message);
    return failure ? new SshError(failure, error.message) : error;
  }

  #start(args: readonly string[]): Channel {
    const config = this.config;
    const channel = {
      ...spawnChannel("ssh", args, this.#environment(), { kill: !servesOtherSessions(config) }),
      statedTimeoutMs: statedTimeoutMs(config),
      singleUse: forwardsPorts(config),
    };
    this.#channels.add(channel);
    void channel.ended.then(() => this.#channels.delete(channel));
    return channel;
  }

  /** The process has no terminal either, so nothing can prompt. */
  #environment(): Environment {
    const { env } = this.options;
    const shell = this.#localCommand ? "/bin/sh" : env.SHELL;
    return {
      SSH_ASKPASS_REQUIRE: "never",
      ...env,
      DISPLAY: undefined,
      SSH_ASKPASS: undefined,
      SHELL: shell,
    };
  }

  get #localCommand(): string | undefined {
    return this.config?.values.get("localcommand")?.[0];
  }

  /**
   * ssh keeps the first value that it is given: what the protocol needs, then the user's options,
   * then our defaults.
   */
  #arguments(pinFile: string | undefined): string[] {
    const asFlags = (options: string[]): string[] => options.map((option) => `-o${option}`);
    // A terminal, another command, or a local command's output would each garble the protocol.
    const needed = [
      "RemoteCommand=none",
      ...(this.#localCommand ? [`LocalCommand=exec >&2; ${this.#localCommand}`] : []),
    ];
    // A key in column 8 is about this very host, so it beats a general permission not to check
    // keys.
    const pinned = [
      `UserKnownHostsFile="${pinFile}"`,
      "StrictHostKeyChecking=yes",
      "NoHostAuthenticationForLocalhost=no",
      "UpdateHostKeys=no",
    ];
    return [
      ...[destinationName(this.destination), "-x", "-T"],
      ...asFlags(pinFile ? [...needed, ...pinned] : needed),
      ...nixSshOptions(this.options.env),
      ...asFlags([...defaultOptions(this.config, this.options), ...this.#multiplexing()]),
      ...destinationFlags(this.destination),
    ];
  }

  #multiplexing(): string[] {
    if (!mayMultiplex(this.config)) return [];
    this.#controlPath ??= privatePath();
    return [
      "ControlMaster=auto",
      `ControlPath="${this.#controlPath}"`,
      `ControlPersist=${MASTER_IDLE_SECONDS}`,
    ];
  }
}

/** The pattern matches under whatever name the user's configuration makes ssh look the host up. */
function writeKnownHosts(hostKey: string): string {
  const { type, blob } = decodeHostKey(hostKey);
  const file = privatePath();
  writeFileSync(file, `* ${type} ${blob.toString("base64")}\n`);
  return file;
}
