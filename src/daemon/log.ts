import { writeSync } from "node:fs";

export type Level = "info" | "warn" | "error";

/** One JSON object per line on standard error. A log that cannot be written must not stop builds. */
export function log(level: Level, message: string, fields: object = {}): void {
  try {
    writeSync(
      2,
      `${JSON.stringify({ time: new Date().toISOString(), level, message, ...fields })}\n`,
    );
  } catch {}
}
