import type { Readable, Writable } from "node:stream";
import type { Clock } from "../time/index.ts";

export type Environment = Readonly<Record<string, string | undefined>>;

/** A running command. Its output must be read, or it stalls. */
export interface Channel {
  readonly stdin: Writable;
  readonly stdout: Readable;
  readonly stderr: Readable;
  /**
   * Resolves, once its output has ended, to how the command ended, such as "exit code 1". Never
   * rejects.
   */
  readonly ended: Promise<string>;
  /** Known once it has ended, unless it was killed or its connection was lost. */
  exitCode(): number | undefined;
  /** How long the user's configuration says to wait for the host when it is silent. */
  readonly statedTimeoutMs?: number;
  /**
   * Set if the command must not be kept for later work, because a new one would start in other
   * conditions.
   */
  readonly singleUse?: boolean;
  /** Hangs up on the command and discards its further output. */
  close(): void;
}

/** Runs commands on one host. */
export interface Transport {
  /** Which SSH client is in use, and why. */
  readonly client: string;
  /** Whether a connection is open that further commands would share. */
  readonly hasLogin: boolean;
  /**
   * Starts a shell command and hands it to `greet`, which resolves once the command has answered.
   * Until then the start counts against the server's limit on logins in progress, and may be made
   * again if the server drops it.
   */
  run<T>(command: string, greet: (channel: Channel) => Promise<T>): Promise<T>;
  /** Ends kept-open connections, with the commands on them. */
  close(): void;
}

export interface Destination {
  readonly host: string;
  readonly user?: string;
  readonly port?: number;
  readonly sshKey?: string;
  /** A whole public-key line in base64. Without it, the known_hosts files decide. */
  readonly hostKey?: string;
  readonly compress?: boolean;
}

export interface Timeouts {
  readonly clock: Clock;
  readonly connectTimeoutMs: number;
  /** A host that answers no keep-alive for this long is dead. */
  readonly deadAfterMs: number;
}

export interface SshOptions extends Timeouts {
  /**
   * Whose ssh, configuration and agent to use: PATH, `NIX_SSHOPTS` and `SSH_AUTH_SOCK` come from
   * here.
   */
  readonly env: Environment;
}

/** Keep-alives are sent this many times within `deadAfterMs`. */
export const KEEPALIVES = 3;
