import type { Timer } from "../time/index.ts";
import { LoginLimiter } from "./login-limiter.ts";
import { type Login, SessionRefusedError, Ssh2Connection } from "./ssh2-connection.ts";
import type { Channel, Timeouts, Transport } from "./transport.ts";

/** sshd's default MaxSessions. A server that allows fewer teaches us by refusing one. */
const MAX_SESSIONS = 10;
const IDLE_MS = 5 * 60_000;

interface Pooled {
  readonly connection: Promise<Ssh2Connection>;
  sessions: number;
  idleTimer?: Timer;
}

/** Runs commands as sessions on as few kept-open `ssh2` connections as the server allows. */
export class Ssh2Transport implements Transport {
  readonly client = "ssh2";
  readonly #login: Login;
  readonly #options: Timeouts;
  readonly #limiter: LoginLimiter;
  readonly #pool = new Set<Pooled>();
  #maxSessions = MAX_SESSIONS;

  constructor(login: Login, options: Timeouts) {
    this.#login = login;
    this.#options = options;
    this.#limiter = new LoginLimiter(options.clock);
  }

  get hasLogin(): boolean {
    return this.#pool.size > 0;
  }

  async run<T>(command: string, greet: (channel: Channel) => Promise<T>): Promise<T> {
    return greet(await this.#exec(command));
  }

  close(): void {
    for (const pooled of this.#pool) this.#discard(pooled);
  }

  async #exec(command: string): Promise<Channel> {
    const pooled =
      [...this.#pool].find(({ sessions }) => sessions < this.#maxSessions) ?? this.#connect();
    pooled.idleTimer?.cancel();
    const nth = ++pooled.sessions;
    try {
      const channel = await (await pooled.connection).exec(command, this.#login.env);
      void channel.ended.then(() => this.#release(pooled));
      return channel;
    } catch (error) {
      this.#release(pooled);
      if (!(error instanceof SessionRefusedError) || nth === 1) throw error;
      this.#maxSessions = Math.min(this.#maxSessions, nth - 1);
      return this.#exec(command);
    }
  }

  #connect(): Pooled {
    const connection = this.#limiter.run(() => Ssh2Connection.open(this.#login, this.#options));
    const pooled: Pooled = { connection, sessions: 0 };
    const forget = (): boolean => this.#pool.delete(pooled);
    connection.then(({ closed }) => closed.then(forget), forget);
    this.#pool.add(pooled);
    return pooled;
  }

  #release(pooled: Pooled): void {
    if (--pooled.sessions === 0)
      pooled.idleTimer = this.#options.clock.after(IDLE_MS, () => this.#discard(pooled));
  }

  #discard(pooled: Pooled): void {
    this.#pool.delete(pooled);
    pooled.connection.then(
      (connection) => connection.close(),
      () => {},
    );
  }
}
