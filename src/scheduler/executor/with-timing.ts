import { succeeded } from "../../nix/index.ts";
import type { BuildExecutor, SessionAttempt } from "./attempt.ts";

/** Marks where the build phase begins and ends, which is what the history and the page time. */
export function withTiming<A extends SessionAttempt>(next: BuildExecutor<A>): BuildExecutor<A> {
  return async (attempt) => {
    const { task, storeProbePath } = attempt;
    const machine = attempt.builder.uri;
    if (!attempt.replayed) task.enter({ phase: "build", machine, storeProbePath });
    task.progress.building(machine);
    const result = await next(attempt);
    if (succeeded(result)) task.enter({ phase: "download", machine });
    return result;
  };
}
