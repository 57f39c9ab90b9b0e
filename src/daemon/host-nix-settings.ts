import { limitsOf } from "../gateway/index.ts";
import type { BuildOptions } from "../nix/index.ts";
import { backoffMs, type Clock, type Timer } from "../time/index.ts";
import type { SettingsAnswer } from "./installed-nix.ts";

const ASK_AGAIN = { firstMs: 1000, longestMs: 60_000 };

/**
 * Owns the scheduler's copy of the settings of this host's Nix. A complete answer is kept until the
 * next reload. After any other, Nix is asked again in the background, since it may be about to get
 * its network or its configuration.
 */
export class HostNixSettings {
  #values: ReadonlyMap<string, string> = new Map();
  #limits = limitsOf({});
  #asking: Promise<void> | undefined;
  #retry: Timer | undefined;

  /** `onAnswer` is given the reason if Nix has failed. */
  constructor(
    readonly clock: Clock,
    readonly ask: () => Promise<SettingsAnswer>,
    readonly onAnswer: (problem: string | undefined) => void,
  ) {}

  /** The latest that Nix has given. It is empty until `load` has resolved. */
  get values(): ReadonlyMap<string, string> {
    return this.#values;
  }

  get limits(): BuildOptions {
    return this.#limits;
  }

  /** Waits for the first answer. A scheduler that only serves hooks never needs one. */
  load(): Promise<void> {
    this.#asking ??= this.#askUntilComplete(1);
    return this.#asking;
  }

  /** Asks again, if the settings are in use. */
  async reload(): Promise<void> {
    await this.#asking?.then(() => this.#askUntilComplete(1));
  }

  async #askUntilComplete(attempt: number): Promise<void> {
    const answer = await this.ask();
    if ("settings" in answer) this.#values = answer.settings;
    this.#limits = limitsOf(Object.fromEntries(this.#values));
    this.#retry?.cancel();
    if (answer.kind !== "complete") {
      const again = (): void => void this.#askUntilComplete(attempt + 1);
      this.#retry = this.clock.after(backoffMs(ASK_AGAIN, attempt), again);
    }
    this.onAnswer(answer.kind === "failed" ? answer.problem : undefined);
  }
}
