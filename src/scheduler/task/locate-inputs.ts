import { setTimeout as sleep } from "node:timers/promises";
import type { BuilderEntry } from "../builders/machine-registry.ts";
import { faultInError } from "../executor/machine-faults.ts";
import { freeSlots } from "../queue/machine-entry.ts";
import type { Build } from "./build-task.ts";

const MAX_ASKED = 8;
const PATIENCE_MS = 1000;

/** Asks free machines about those of a build's heaviest inputs that they have never been asked for. */
export async function survey(
  { heaviest: inputs, request }: Build,
  entries: readonly BuilderEntry[],
): Promise<void> {
  const { home, promised, signal } = request;
  const paths = inputs.map(({ path }) => path);
  const free = entries
    .filter((seat) => seat === promised || freeSlots(seat) > 0)
    .map(({ builder }) => builder);
  const unasked = free
    .filter((builder) => !paths.every((path) => builder.hasHint(path)))
    .slice(0, MAX_ASKED);
  if (free.length <= 1 || unasked.length === 0) return;

  const answers = unasked.map(async (builder) => {
    // Until it answers it counts as lacking them, so that only one build waits for a slow machine.
    for (const path of paths) builder.hint(path, builder.holds(path));
    try {
      for (const path of await builder
        .accessFor(home)
        .sessions.use(signal, ({ store }) => store.pin(paths)))
        builder.hint(path, true);
    } catch (error) {
      const fault = faultInError(error, builder.uri);
      if (fault?.benches) builder.bench(fault);
    }
  });
  await Promise.race([Promise.all(answers), sleep(PATIENCE_MS, undefined, { ref: false })]);
}
