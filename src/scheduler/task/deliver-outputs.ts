import type { SlotGrant } from "../queue/dispatcher.ts";
import type { HeldOutputs } from "./build-context.ts";
import type { BuildTask } from "./build-task.ts";

const SPARE_DOWNLOADS = 2;

/**
 * Hands a build's outputs to its sink. The next build starts while they are copied, unless such
 * copies are piling up. The sink is called first, so that it can keep the slot for a dependent.
 */
export function deliverOutputs(
  { context, signal }: BuildTask,
  held: HeldOutputs,
  grant: SlotGrant,
): Promise<void> {
  const { slots, machine } = grant.entry;
  const received = context.outputs.receive(held, signal);
  if (slots.downloading < machine.maxJobs + SPARE_DOWNLOADS) grant.release();
  return received;
}
