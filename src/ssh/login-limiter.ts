import pLimit from "p-limit";
import { type Clock, withRetries } from "../time/index.ts";
import { sshFailureOf } from "./ssh-error.ts";

/** sshd starts dropping at 10 logins in progress (MaxStartups). Some are left for other clients. */
const MAX_STARTUPS = 6;
const RETRY_DROPPED = {
  retries: 5,
  firstMs: 60,
  longestMs: 1000,
  isTransient: (error: unknown) => sshFailureOf(error) === "dropped",
};

/** Paces the logins to one server, and repeats those that it drops for being busy. */
export class LoginLimiter {
  readonly #limit = pLimit(MAX_STARTUPS);
  #latestUnreachable: unknown;

  constructor(readonly clock: Clock) {}

  run<T>(login: () => Promise<T>): Promise<T> {
    const knownUnreachable = this.#latestUnreachable;
    return this.#limit(async () => {
      // Each login in the queue would otherwise wait out the same timeout.
      if (this.#latestUnreachable !== knownUnreachable) throw this.#latestUnreachable;
      try {
        return await withRetries(this.clock, RETRY_DROPPED, login);
      } catch (error) {
        if (sshFailureOf(error) === "unreachable") this.#latestUnreachable = error;
        throw error;
      }
    });
  }
}
