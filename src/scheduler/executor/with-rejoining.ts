import { isGateway } from "../../nix/index.ts";
import type { Attempt, BuildExecutor } from "./attempt.ts";
import { awaitLink, isLinkFailure } from "./await-link.ts";

/** After a lost link to a Drover gateway, asks it for the same build, which has gone on there. */
export function withRejoining(next: BuildExecutor<Attempt>): BuildExecutor<Attempt> {
  return async (attempt) => {
    const { task, builder, settings } = attempt;
    const logStart = task.subscribers.position.end;
    for (let resumed: Attempt["resumed"]; ; ) {
      try {
        return await next({ ...attempt, resumed });
      } catch (error) {
        const { phase, start } = task.span;
        const mayRejoin = settings.detach && isGateway(builder) && phase === "build";
        if (!mayRejoin || !isLinkFailure(error, attempt)) throw error;
        const since = resumed?.since ?? start;
        const { sessions } = builder.accessFor(task.context.scope);
        const isFinal = (failure: unknown): boolean => !isLinkFailure(failure, attempt);
        await awaitLink(attempt, { since, isFinal }, () =>
          sessions.use(task.signal, async () => {}),
        );
        resumed = { since, loggedBytes: task.subscribers.position.end - logStart };
      }
    }
  };
}
