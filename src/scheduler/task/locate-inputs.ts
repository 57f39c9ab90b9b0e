import type { PathLocations } from "../../stores/index.ts";
import { type Clock, waitAtMost } from "../../time/index.ts";
import type { Builder } from "../builders/builder.ts";
import { faultInError } from "../executor/machine-faults.ts";
import type { BuildTask } from "./build-task.ts";

const MAX_ASKED = 8;
const MAX_WAIT_MS = 1000;

/** Asks free builders whether they hold the task's largest inputs, unless the index knows. */
export async function locateInputs(
  { largestInputs, context, signal }: BuildTask,
  free: readonly Builder[],
  index: PathLocations,
  clock: Clock,
): Promise<void> {
  const paths = largestInputs.map(({ path }) => path);
  const unasked = free
    .filter(({ uri }) => !paths.every((path) => index.holdersOf(path)?.has(uri)))
    .slice(0, MAX_ASKED);
  if (free.length <= 1 || unasked.length === 0) return;

  const answers = unasked.map(async (builder) => {
    const { uri } = builder;
    // Until it answers it counts as lacking them, so that only one build waits for a slow machine.
    for (const path of paths) index.note(path, uri, index.holdersOf(path)?.get(uri) ?? false);
    try {
      const { sessions } = builder.accessFor(context.scope);
      const held = await sessions.use(signal, ({ store }) => store.pin(paths));
      for (const path of held) index.note(path, uri, true);
    } catch (error) {
      const fault = faultInError(error, uri);
      if (fault?.takesMachineDown) builder.markDown(fault);
    }
  });
  await waitAtMost(clock, MAX_WAIT_MS, Promise.all(answers));
}
