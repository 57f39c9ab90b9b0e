import type { BuildLog, BuildOptions, BuildResult, BuildStatus } from "../../nix/index.ts";

/** The longest delay that a timer can hold, about 24 days. */
const MAX_TIMER_MS = 2 ** 31 - 1;

class LimitError extends Error {
  constructor(
    readonly status: BuildStatus,
    message: string,
  ) {
    super(message);
  }
}

/**
 * Enforces a build's limits on this side, since the worker protocol does not carry them and a builder's daemon may
 * drop them. `stop` must make `run` fail with the given error.
 */
export async function withinLimits(
  { timeoutSeconds, maxSilentSeconds, maxLogBytes }: BuildOptions,
  log: BuildLog,
  run: (log: BuildLog) => Promise<BuildResult>,
  stop: (error: Error) => void,
): Promise<BuildResult> {
  let [loggedBytes, heldBack] = [0, false];
  const deadline = after(timeoutSeconds, () =>
    stop(new LimitError("TimedOut", `timed out after ${timeoutSeconds} seconds`)),
  );
  const silence = after(maxSilentSeconds, () => {
    if (!heldBack) stop(new LimitError("TimedOut", `timed out after ${maxSilentSeconds} seconds of silence`));
  });
  const write = (bytes: Buffer): Promise<void> | void => {
    silence?.refresh();
    loggedBytes += bytes.length;
    if (maxLogBytes > 0 && loggedBytes > maxLogBytes) {
      return stop(
        new LimitError("LogLimitExceeded", `killed after writing more than ${maxLogBytes} bytes of log output`),
      );
    }
    const written = log.write(bytes);
    if (!written) return;
    // While a slow reader holds the builder back, the silence is not the build's.
    heldBack = true;
    return written.then(() => {
      heldBack = false;
      silence?.refresh();
    });
  };
  const phase = (name: string): void => {
    silence?.refresh();
    log.phase(name);
  };
  try {
    return await run({ write, phase });
  } catch (error) {
    if (!(error instanceof LimitError)) throw error;
    return { status: error.status, message: error.message, outputs: new Map() };
  } finally {
    clearTimeout(deadline);
    clearTimeout(silence);
  }
}

function after(seconds: number, action: () => void): NodeJS.Timeout | undefined {
  return seconds > 0 ? setTimeout(action, Math.min(seconds * 1000, MAX_TIMER_MS)) : undefined;
}

/** Over the serve protocol the builder is told the limits, and it alone sees output that is not yet a whole line. */
export function asBackstop(options: BuildOptions): BuildOptions {
  return { ...options, maxSilentSeconds: options.maxSilentSeconds && 2 * options.maxSilentSeconds + 10 };
}
