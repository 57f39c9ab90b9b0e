import { readdirSync } from "node:fs";
import { join } from "node:path";
import { until } from "./process.ts";

/** The numbers of the lines that a `talking` build of that name has printed. */
export const linesOf = (name, text) =>
  [...text.matchAll(new RegExp(`\\b${name} line (\\d+)`, "g"))].map(([, number]) => Number(number));

export const upTo = (count) => Array.from({ length: Number(count) }, (_, index) => index + 1);

/** Ends a scheduler by that signal to its own process alone, and starts the next. */
export async function replace(lab, scheduler, signal) {
  scheduler.child.kill(signal);
  await until(
    "the scheduler to exit",
    () => scheduler.child.exitCode !== null || scheduler.child.signalCode,
  );
  return lab.serve();
}

/** Waits until no builder has a detached session, and no record of one is left. */
export function nothingIsLeft(lab, builders) {
  const left = () => [
    ...builders.flatMap((builder) => [...builder.spools, ...builder.detached]),
    ...readdirSync(join(lab.places.DROVER_STATE_DIR, "running-v1")),
  ];
  return until(
    () => `these to go: ${left()}`,
    () => left().length === 0,
  );
}
