import type { SlotGrant } from "../queue/dispatcher.ts";
import type { HeldOutputs } from "./build-context.ts";
import type { BuildTask } from "./build-task.ts";

const SPARE_DOWNLOADS = 2;

/**
 * Hands a build's outputs to its sink.
 * The sink is called first, so that it can keep the slot for a dependent.
 */
export function deliverOutputs(
  { context, signal }: BuildTask,
  held: HeldOutputs,
  grant: SlotGrant,
): Promise<void> {
  const received = context.outputs.receive(held, signal);
  releaseForDownload(grant);
  return received;
}

/** Lets the next build start while outputs are copied, unless such copies are piling up. */
export function releaseForDownload(grant: SlotGrant): void {
  const { slots, machine } = grant.entry;
  if (slots.downloading < machine.maxJobs + SPARE_DOWNLOADS) grant.release();
}
