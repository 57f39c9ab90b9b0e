import type { BuildOptions, BuildStatus } from "../../nix/index.ts";

/** The longest delay that a timer can hold, about 24 days. */
const MAX_TIMER_MS = 2 ** 31 - 1;
/** Time for a wait for a lock to be noticed, and for a builder that enforces a limit itself to do so first. */
const SLACK_SECONDS = 10;

export class LimitError extends Error {
  constructor(
    readonly status: BuildStatus,
    message: string,
  ) {
    super(message);
  }
}

/**
 * Enforces a build's limits on this side, since the worker protocol does not carry them and a builder's daemon may drop
 * them. Only whole lines of output arrive here, so silence is judged late, and only if the builder is not judging it.
 */
export class BuildLimits {
  readonly #options: BuildOptions;
  readonly #builderJudgesSilence: () => boolean;
  readonly #stop: (error: LimitError) => void;
  #deadline: NodeJS.Timeout | undefined;
  #silence: NodeJS.Timeout | undefined;
  #state: "requested" | "started" | "paused" = "paused";
  #loggedBytes = 0;
  #heldBack = false;

  constructor(
    options: BuildOptions,
    builderJudgesSilence: () => boolean,
    stop: (error: LimitError) => void,
  ) {
    this.#options = options;
    this.#builderJudgesSilence = builderJudgesSilence;
    this.#stop = stop;
    this.resume();
  }

  /** The builder script may start at any moment, or may be running without a word. */
  resume(): void {
    if (this.#state === "paused") this.#setTimers("requested");
  }

  /** The builder script is running. */
  started(): void {
    if (this.#state !== "started") this.#setTimers("started");
    this.#silence?.refresh();
  }

  /** The build is waiting for a lock, or has ended. */
  pause(): void {
    this.#state = "paused";
    clearTimeout(this.#deadline);
    clearTimeout(this.#silence);
  }

  /** Counts output, and passes it to `write` while it is within the limit. */
  output(bytes: Buffer, write: (bytes: Buffer) => Promise<void> | void): Promise<void> | void {
    const { maxLogBytes } = this.#options;
    this.started();
    this.#loggedBytes += bytes.length;
    if (maxLogBytes > 0 && this.#loggedBytes > maxLogBytes) {
      const message = `killed after writing more than ${maxLogBytes} bytes of log output`;
      return this.#stop(new LimitError("LogLimitExceeded", message));
    }
    const written = write(bytes);
    if (!written) return;
    // While a slow reader holds the builder back, the silence is not the build's.
    this.#heldBack = true;
    return written.then(() => {
      this.#heldBack = false;
      if (this.#state === "started") this.#silence?.refresh();
    });
  }

  #setTimers(state: "requested" | "started"): void {
    const { timeoutSeconds, maxSilentSeconds } = this.#options;
    const timeOut = (after: string): void =>
      this.#stop(new LimitError("TimedOut", `timed out after ${after}`));
    this.pause();
    this.#state = state;
    const slack = state === "requested" ? SLACK_SECONDS : 0;
    this.#deadline = after(timeoutSeconds && timeoutSeconds + slack, () =>
      timeOut(`${timeoutSeconds} seconds`),
    );
    this.#silence = after(maxSilentSeconds && 2 * maxSilentSeconds + SLACK_SECONDS, () => {
      if (this.#heldBack || this.#builderJudgesSilence()) this.#silence?.refresh();
      else timeOut(`${maxSilentSeconds} seconds of silence`);
    });
  }
}

function after(seconds: number, action: () => void): NodeJS.Timeout | undefined {
  return seconds > 0 ? setTimeout(action, Math.min(seconds * 1000, MAX_TIMER_MS)) : undefined;
}
