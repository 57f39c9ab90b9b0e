import { createTask } from "node-cron";
import type { Pool, Window } from "./pool.ts";

const MINUTE_MS = 60_000;

const cachedMatches = new WeakMap<Window, { minute: number; open: boolean }>();

export function minMachinesAt({ minMachines, windows }: Pool, now: number): number {
  return Math.max(
    minMachines,
    ...windows.filter((window) => isOpen(window, now)).map((window) => window.minMachines),
  );
}

function isOpen(window: Window, now: number): boolean {
  const minute = Math.floor(now / MINUTE_MS);
  const known = cachedMatches.get(window);
  if (known?.minute === minute) return known.open;
  const task = createTask(window.cron, () => {}, { timezone: window.timezone });
  const open = task.match(new Date(minute * MINUTE_MS));
  void task.destroy();
  cachedMatches.set(window, { minute, open });
  return open;
}
