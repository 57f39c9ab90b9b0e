import { getHeapSpaceStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

const START_MS = 3000;
const CHECK_MS = 5000;
const TOLERATED_GROWTH_BYTES = 8 * 1024 * 1024;

/**
 * V8 counts buffers in transit against the small heap, and would spend a third of a large copy on
 * full collections. So it is told to put them off, and one is run when the heap itself has grown.
 */
export function paceCollections(): void {
  // With a flag set, Node compiles its own modules from source, so most of them are loaded first.
  setTimeout(() => {
    setFlagsFromString("--heap-growing-percent=400");
    setFlagsFromString("--expose-gc");
    collectOnGrowth(runInNewContext("gc"));
  }, START_MS).unref();
}

function collectOnGrowth(collect: () => void): void {
  let live = oldSpaceBytes();
  setInterval(() => {
    if (oldSpaceBytes() < live + Math.max(TOLERATED_GROWTH_BYTES, live / 4)) return;
    collect();
    live = oldSpaceBytes();
  }, CHECK_MS).unref();
}

function oldSpaceBytes(): number {
  return (
    getHeapSpaceStatistics().find(({ space_name }) => space_name === "old_space")
      ?.space_used_size ?? 0
  );
}
