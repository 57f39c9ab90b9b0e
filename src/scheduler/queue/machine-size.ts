import type { MachineEntry } from "./machine-entry.ts";

/** Machines of one model report slightly different amounts of memory. */
const SAME_SIZE = 0.95;

/** Those with the most memory. If no machine's is known, those with the most slots. */
export function largestMachines<M extends MachineEntry>(entries: readonly M[]): M[] {
  const most = Math.max(0, ...entries.map(memoryOf));
  if (most === 0) return withMostSlots(entries);
  return entries.filter((entry) => memoryOf(entry) >= most * SAME_SIZE);
}

export function withMostSlots<M extends MachineEntry>(entries: readonly M[]): M[] {
  const most = Math.max(...entries.map(({ machine }) => machine.maxJobs));
  return entries.filter(({ machine }) => machine.maxJobs === most);
}

/** Whether the machine is known to have clearly more memory than that. */
export function hasMoreMemory(entry: MachineEntry, bytes: number): boolean {
  return memoryOf(entry) * SAME_SIZE > bytes;
}

function memoryOf({ condition }: MachineEntry): number {
  return condition?.memoryBytes ?? 0;
}
