import { Socket } from "node:net";
import type { ClientChannel, ServerHostKeyAlgorithm } from "ssh2";
import { startWatchdog } from "../time/index.ts";
import { SshError, type SshFailure } from "./ssh-error.ts";
import { ssh2 } from "./ssh2-library.ts";
import { type Channel, type Environment, KEEPALIVES, type Timeouts } from "./transport.ts";

/** Everything that `ssh2` needs to log in. */
export interface Login {
  readonly host: string;
  readonly port: number;
  readonly user: string;
  readonly privateKeys: readonly Buffer[];
  /** Key types that the host may present. */
  readonly hostKeyTypes: readonly string[];
  /** The variables that each command is sent. */
  readonly env: Environment;
  acceptsHostKey(blob: Buffer): boolean;
}

/** The host answered, but its key, ours or the algorithms were not agreed on. */
export class LoginRefusedError extends SshError {}

/** The server would not open one more session on this connection. */
export class SessionRefusedError extends Error {}

type Ssh2Error = NodeJS.ErrnoException & { readonly level: string };

/** By the code of a socket's error. Any other code means that the host cannot be reached. */
const FAILURES: Record<string, SshFailure> = {
  ENOTFOUND: "unknown-host",
  EAI_AGAIN: "unknown-host",
  ECONNRESET: "dropped",
  EPIPE: "dropped",
};

const HOST_KEY_ALGORITHMS: [type: string, ServerHostKeyAlgorithm][] = [
  ["ssh-ed25519", "ssh-ed25519"],
  ["ecdsa-sha2-nistp256", "ecdsa-sha2-nistp256"],
  ["ecdsa-sha2-nistp384", "ecdsa-sha2-nistp384"],
  ["ecdsa-sha2-nistp521", "ecdsa-sha2-nistp521"],
  ["ssh-rsa", "rsa-sha2-512"],
  ["ssh-rsa", "rsa-sha2-256"],
];

export function hostKeyAlgorithms(types: readonly string[]): ServerHostKeyAlgorithm[] {
  return HOST_KEY_ALGORITHMS.filter(([type]) => types.includes(type)).map(
    ([, algorithm]) => algorithm,
  );
}

/**
 * ssh2 writes each packet by itself, and in three parts. This makes one system call of all that are
 * written together. A subclass would not do, because `connect` puts the original `write` back.
 */
function connectBatching({ host, port }: Login): Socket {
  const socket = new Socket().setNoDelay().connect(port, host);
  const write = socket.write.bind(socket);
  socket.write = (packet: Uint8Array | string): boolean => {
    if (!socket.writableCorked) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    return write(packet);
  };
  return socket;
}

/** One TCP connection, logged in with `ssh2`. */
export class Ssh2Connection {
  /** Resolves to the reason once the connection is gone. */
  readonly closed: Promise<string>;
  readonly #client = new (ssh2().Client)();
  readonly #socket: Socket;
  #failure: Error | undefined;

  private constructor(socket: Socket) {
    this.#socket = socket;
    this.#client.on("error", (error) => this.#fail(error));
    socket.on("error", (error) => this.#fail(error));
    this.closed = new Promise((resolve) => socket.on("close", () => resolve(this.#reason)));
  }

  static async open(login: Login, options: Timeouts): Promise<Ssh2Connection> {
    const connection = new Ssh2Connection(connectBatching(login));
    await connection.#logIn(login, options);
    connection.#watch(options);
    return connection;
  }

  exec(command: string, env: Environment): Promise<Channel> {
    return new Promise((resolve, reject) => {
      this.#client.exec(command, { env }, (error, stream) => {
        if (!error) resolve(this.#channel(stream));
        else if ("reason" in error && !this.#socket.destroyed)
          reject(new SessionRefusedError(error.message));
        else reject(this.#failure ?? error);
      });
    });
  }

  close(): void {
    this.#client.end();
    this.#socket.uncork();
    this.#socket.destroy();
  }

  get #reason(): string {
    return this.#failure?.message ?? "the SSH connection was closed";
  }

  #fail(error: Error): void {
    this.#failure ??= error;
    this.#socket.destroy();
  }

  async #logIn(login: Login, { clock, connectTimeoutMs, deadAfterMs }: Timeouts): Promise<void> {
    const timer = clock.after(connectTimeoutMs, () =>
      this.#fail(new SshError("unreachable", `no answer in ${connectTimeoutMs / 1000} s`)),
    );
    const ready = new Promise<boolean>((resolve) =>
      this.#client.once("ready", () => resolve(true)),
    );
    this.#client.connect({
      sock: this.#socket,
      username: login.user,
      authHandler: login.privateKeys.map((key) => ({
        type: "publickey",
        username: login.user,
        key,
      })),
      // ssh2 accepts the host on anything but a literal false.
      hostVerifier: (blob: Buffer) => login.acceptsHostKey(blob) === true,
      algorithms: { serverHostKey: hostKeyAlgorithms(login.hostKeyTypes) },
      readyTimeout: 0,
      keepaliveInterval: deadAfterMs / KEEPALIVES,
      keepaliveCountMax: Number.MAX_SAFE_INTEGER,
    });
    const loggedIn = await Promise.race([ready, this.closed.then(() => false)]);
    timer.cancel();
    if (!loggedIn) throw this.#loginError(login);
  }

  #loginError({ host, port }: Login): SshError {
    const { level, code = "", message } = (this.#failure ?? {}) as Partial<Ssh2Error>;
    if (level === "handshake") return new LoginRefusedError("host-key", this.#reason);
    if (level === "client-authentication")
      return new LoginRefusedError("authentication", this.#reason);
    const failure = this.#failure instanceof SshError ? this.#failure.failure : FAILURES[code];
    const reason = code === "ECONNREFUSED" ? "Connection refused" : message || code;
    const where = `connect to host ${host} port ${port}`;
    return new SshError(
      failure ?? (code ? "unreachable" : "dropped"),
      `${where}: ${reason || "connection lost before handshake"}`,
    );
  }

  /** ssh2 counts only replies to its keep-alives, which queue behind data. Any byte will do. */
  #watch({ clock, deadAfterMs }: Timeouts): void {
    const watchdog = startWatchdog(clock, {
      limitMs: deadAfterMs,
      progress: () => this.#socket.bytesRead,
      onStall: () =>
        this.#fail(new Error(`no answer to SSH keep-alives for ${deadAfterMs / 1000} s`)),
    });
    void this.closed.then(() => watchdog.cancel());
  }

  #channel(stream: ClientChannel): Channel {
    let exitCode: number | undefined;
    const ended = new Promise<string>((resolve) => {
      stream.on("close", (code?: number | null, signal?: string) => {
        exitCode = code ?? undefined;
        const ending =
          typeof code === "number"
            ? `exit code ${code}`
            : signal
              ? `killed by ${signal}`
              : this.#reason;
        // The close of a channel does not wait for its stderr.
        setImmediate(resolve, ending);
      });
    });
    const close = (): void => {
      stream.resume().stderr.resume();
      stream.close();
    };
    return {
      stdin: stream,
      stdout: stream,
      stderr: stream.stderr,
      ended,
      exitCode: () => exitCode,
      close,
    };
  }
}
