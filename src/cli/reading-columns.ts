import { formatBytes, type Readings } from "../scheduler/index.ts";

interface ReadingColumns {
  readonly headings: readonly string[];
  cells(readings: Readings | undefined): string[];
}

/** The columns for machines' readings in a table. There are none unless some machine has any. */
export function readingColumns(machines: readonly { readings?: Readings }[]): ReadingColumns {
  if (!machines.some(({ readings }) => readings)) return { headings: [], cells: () => [] };
  return { headings: ["LOAD/CPUS", "FREE MEMORY", "PRESSURE", "FREE STORE"], cells };
}

function cells(readings: Readings | undefined): string[] {
  const { loadAverage, cpus, freeMemoryBytes, freeStoreBytes } = readings ?? {};
  const { memoryPressure, memoryPressureLevel = "" } = readings ?? {};
  return [
    loadAverage === undefined ? "" : `${loadAverage.toFixed(1)}/${cpus ?? "?"}`,
    freeMemoryBytes === undefined ? "" : formatBytes(freeMemoryBytes),
    memoryPressure === undefined ? memoryPressureLevel : `${Math.round(memoryPressure)}%`,
    freeStoreBytes === undefined ? "" : formatBytes(freeStoreBytes),
  ];
}
