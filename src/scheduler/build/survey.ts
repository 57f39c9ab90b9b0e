import { setTimeout as sleep } from "node:timers/promises";
import type { FarmSeat } from "../farm/farm.ts";
import { heaviest, type Input } from "../queue/placement.ts";
import { freeSlots } from "../queue/seat.ts";
import type { BuildRequest, Job } from "../request.ts";
import { faultInError } from "./blame.ts";

const MAX_ASKED = 8;
const PATIENCE_MS = 1000;

/** Finds a build's heaviest inputs, and asks free machines about those that they have never been asked for. */
export async function survey({ home, signal }: BuildRequest, job: Job, seats: readonly FarmSeat[]): Promise<Input[]> {
  if (seats.length <= 1) return [];
  const inputs = heaviest(await home.infos(job.inputs, signal));
  const paths = inputs.map(({ path }) => path);
  const free = seats.filter((seat) => freeSlots(seat) > 0).map(({ builder }) => builder);
  const unasked = free.filter((builder) => !paths.every((path) => builder.hasHint(path))).slice(0, MAX_ASKED);
  if (free.length <= 1 || unasked.length === 0) return inputs;

  const answers = unasked.map(async (builder) => {
    // Until it answers it counts as lacking them, so that only one build waits for a slow machine.
    for (const path of paths) builder.hint(path, builder.holds(path));
    try {
      for (const path of await builder.sessions.use(signal, ({ store }) => store.pin(paths))) builder.hint(path, true);
    } catch (error) {
      const fault = faultInError(error, builder.uri);
      if (fault?.benches) builder.bench(fault);
    }
  });
  await Promise.race([Promise.all(answers), sleep(PATIENCE_MS, undefined, { ref: false })]);
  return inputs;
}
