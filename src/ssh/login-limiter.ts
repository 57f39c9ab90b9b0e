import { setTimeout as sleep } from "node:timers/promises";

/** sshd starts dropping at 10 logins in progress (MaxStartups). Leave some for other clients. */
const MAX_STARTUPS = 6;
const RETRIES = 5;
const RETRY_MS = 60;
/** What OpenSSH and ssh2 say when the server hangs up before the key exchange. */
const DROPPED =
  /kex_exchange_identification|Connection (closed|reset) by \S+ port|before handshake|ECONNRESET/;
const UNREACHABLE = /Connection refused|timed out|No route to host|unreachable|no answer/;

/** Paces the logins to one server, and repeats those that it drops for being busy. */
export class LoginLimiter {
  #active = 0;
  readonly #waiting: { resolve(): void; reject(error: Error): void }[] = [];

  async pass<T>(login: () => Promise<T>): Promise<T> {
    if (this.#active < MAX_STARTUPS) this.#active++;
    else await new Promise<void>((resolve, reject) => this.#waiting.push({ resolve, reject }));
    try {
      return await persist(login);
    } catch (error) {
      // Those in line would each wait out the same timeout.
      if (UNREACHABLE.test(String(error)))
        for (const { reject } of this.#waiting.splice(0)) reject(error as Error);
      throw error;
    } finally {
      const next = this.#waiting.shift();
      if (next) next.resolve();
      else this.#active--;
    }
  }
}

async function persist<T>(login: () => Promise<T>): Promise<T> {
  for (let retry = 0; ; retry++) {
    try {
      return await login();
    } catch (error) {
      if (retry === RETRIES || !DROPPED.test(String(error)) || UNREACHABLE.test(String(error)))
        throw error;
      await sleep(RETRY_MS * 2 ** retry * (0.5 + Math.random()));
    }
  }
}
