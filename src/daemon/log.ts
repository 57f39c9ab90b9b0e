import { writeSync } from "node:fs";
import { systemClock } from "../time/index.ts";

export type Level = "info" | "warn" | "error";

/**
 * One JSON object per line on standard error. A log that cannot be written must not stop builds.
 */
export function log(level: Level, message: string, fields: object = {}): void {
  const time = new Date(systemClock.now()).toISOString();
  try {
    writeSync(2, `${JSON.stringify({ time, level, message, ...fields })}\n`);
  } catch {}
}
