import type { BuildOptions, BuildStatus } from "../../nix/index.ts";
import type { Clock, Timer } from "../../time/index.ts";

/**
 * Time for a wait for a lock to be noticed, and for a builder that enforces a limit itself to do so
 * first.
 */
const SLACK_SECONDS = 10;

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
  builderJudgesSilence(): boolean;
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
  #state: "requested" | "started" | "paused" = "paused";
  #heardAt = 0;
  #loggedBytes = 0;
  #heldBack = false;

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
    if (this.#state !== "started") this.#setTimers("started");
    this.#heardAt = this.#deps.clock.now();
  }

  /** The build is waiting for a lock, or has ended. */
  pause(): void {
    this.#state = "paused";
    this.#deadline?.cancel();
    this.#silence?.cancel();
  }

  /** Counts output, and passes it to `write` while it is within the limit. */
  output(bytes: Buffer, write: (bytes: Buffer) => Promise<void> | void): Promise<void> | void {
    const { maxLogBytes } = this.#options;
    this.started();
    this.#loggedBytes += bytes.length;
    if (maxLogBytes > 0 && this.#loggedBytes > maxLogBytes) {
      const message = `killed after writing more than ${maxLogBytes} bytes of log output`;
      return this.#deps.stop(new LimitError("LogLimitExceeded", message));
    }
    const written = write(bytes);
    if (!written) return;
    // While a slow reader holds the builder back, the silence is not the build's.
    this.#heldBack = true;
    return written.then(() => {
      this.#heldBack = false;
      this.#heardAt = this.#deps.clock.now();
    });
  }

  #setTimers(state: "requested" | "started"): void {
    const { timeoutSeconds, maxSilentSeconds } = this.#options;
    const { clock } = this.#deps;
    this.pause();
    this.#state = state;
    this.#heardAt = clock.now();
    if (maxSilentSeconds > 0) this.#checkSilence();
    if (timeoutSeconds === 0) return;
    const seconds = timeoutSeconds + (state === "requested" ? SLACK_SECONDS : 0);
    this.#deadline = clock.after(seconds * 1000, () => this.#timeOut(`${timeoutSeconds} seconds`));
  }

  #checkSilence(): void {
    const { clock, builderJudgesSilence } = this.#deps;
    const { maxSilentSeconds } = this.#options;
    if (this.#heldBack || builderJudgesSilence()) this.#heardAt = clock.now();
    const leftMs = this.#heardAt + (2 * maxSilentSeconds + SLACK_SECONDS) * 1000 - clock.now();
    if (leftMs > 0) this.#silence = clock.after(leftMs, () => this.#checkSilence());
    else this.#timeOut(`${maxSilentSeconds} seconds of silence`);
  }

  #timeOut(after: string): void {
    this.#deps.stop(new LimitError("TimedOut", `timed out after ${after}`));
  }
}
