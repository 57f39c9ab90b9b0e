import type { BuildOptions, BuildStatus } from "../../nix/index.ts";
import type { Clock, Timer } from "../../time/index.ts";

export class LimitError extends Error {
  constructor(
    readonly status: BuildStatus,
    message: string,
  ) {
    super(message);
  }
}

interface LimitDeps {
  readonly clock: Clock;
  /** Time for a wait for a lock to be noticed, and for the builder to enforce a limit first. */
  readonly slackMs: number;
  /** How long the build has run before these limits began to watch it. */
  readonly elapsedMs?: number;
  /** Whether the builder says when its script starts and ends, as the worker protocol does. */
  readonly reportsStartAndEnd: boolean;
  /** Whether the builder is known, or has to be assumed, to enforce that limit by itself. */
  builderEnforces(limit: "timeout" | "silence"): boolean;
  /** Must make the build fail with this error. */
  stop(error: LimitError): void;
}

/**
 * Enforces a build's limits on this side, since the worker protocol does not carry them and a
 * builder's daemon may drop them. Only whole lines of output arrive here, so silence is judged
 * late, and only if the builder is not judging it.
 */
export class BuildLimits {
  readonly #options: BuildOptions;
  readonly #deps: LimitDeps;
  #deadline: Timer | undefined;
  #silence: Timer | undefined;
  #state: "requested" | "started" | "paused" | "ended" = "paused";
  #heardAt = 0;
  #loggedBytes = 0;

  constructor(options: BuildOptions, deps: LimitDeps) {
    this.#options = options;
    this.#deps = deps;
    this.resume();
  }

  /** The builder script may start at any moment, or may be running without a word. */
  resume(): void {
    if (this.#state === "paused") this.#setTimers("requested");
  }

  /** The builder script is running. */
  started(): void {
    if (this.#state === "requested" || this.#state === "paused") this.#setTimers("started");
    this.heard();
  }

  /** The builder script has printed something, or probably has. */
  heard(): void {
    this.#heardAt = this.#deps.clock.now();
  }

  /** The builder script has ended. What follows, such as a post-build hook, has no limit. */
  end(): void {
    this.pause();
    this.#state = "ended";
  }

  /** The build is waiting for a lock. */
  pause(): void {
    if (this.#state !== "ended") this.#state = "paused";
    this.#deadline?.cancel();
    this.#silence?.cancel();
  }

  /** Counts output, and says whether it is within the limit. */
  admit({ length }: Buffer): boolean {
    const { maxLogBytes } = this.#options;
    this.started();
    this.#loggedBytes += length;
    if (maxLogBytes === 0 || this.#loggedBytes <= maxLogBytes) return true;
    const message = `killed after writing more than ${maxLogBytes} bytes of log output`;
    this.#deps.stop(new LimitError("LogLimitExceeded", message));
    return false;
  }

  #setTimers(state: "requested" | "started"): void {
    const { timeoutSeconds, maxSilentSeconds } = this.#options;
    const { clock, slackMs, reportsStartAndEnd, builderEnforces, elapsedMs = 0 } = this.#deps;
    this.pause();
    this.#state = state;
    this.#heardAt = clock.now();
    if (maxSilentSeconds > 0) this.#checkSilence();
    if (timeoutSeconds === 0) return;
    const exact = state === "started" && reportsStartAndEnd;
    const leftMs =
      Math.max(0, timeoutSeconds * 1000 - elapsedMs) + (exact && !elapsedMs ? 0 : slackMs);
    this.#deadline = clock.after(leftMs, () => {
      if (!builderEnforces("timeout")) this.#timeOut(`${timeoutSeconds} seconds`);
    });
  }

  #checkSilence(): void {
    const { clock, slackMs, builderEnforces } = this.#deps;
    const { maxSilentSeconds } = this.#options;
    if (builderEnforces("silence")) this.#heardAt = clock.now();
    const leftMs = this.#heardAt + 2000 * maxSilentSeconds + slackMs - clock.now();
    if (leftMs > 0) this.#silence = clock.after(leftMs, () => this.#checkSilence());
    else this.#timeOut(`${maxSilentSeconds} seconds of silence`);
  }

  #timeOut(after: string): void {
    this.#deps.stop(new LimitError("TimedOut", `timed out after ${after}`));
  }
}
