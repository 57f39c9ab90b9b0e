import { existsSync, statSync } from "node:fs";
import type { Clock } from "../time/index.ts";
import { readStopMarker } from "./stop-marker.ts";

/** How long a successor may take to listen, once its predecessor has gone. */
const SUCCESSOR_WAIT_MS = 30_000;
/**
 * The whole wait, however long a stopping scheduler lives. Nix attends to nothing else while it
 * connects to a builder, so it may itself be holding up the builds that the scheduler waits for.
 */
const MAX_WAIT_MS = 600_000;
/** A new socket is its owner's alone until the scheduler has given it to `gateway.group`. */
const SHARING_WAIT_MS = 3000;
const RETRY_MS = 200;
const QUIET_MS = 2000;

export interface GatewayCall<T> {
  /** Returns nothing if no scheduler is listening. */
  dial(): Promise<T | undefined>;
  /** Called once, when the wait has become long enough to explain. */
  onLongWait(): void;
}

/** Whether a scheduler is at `path`, was killed there, or stopped there a moment ago. */
export function isGatewayExpected(clock: Clock, path: string): boolean {
  return existsSync(path) || hasRecentStop(clock, path);
}

/**
 * Dials until a scheduler answers, for as long as one can be expected. Returns nothing at once if
 * there is no sign of one.
 */
export async function awaitGateway<T>(
  clock: Clock,
  path: string,
  { dial, onLongWait }: GatewayCall<T>,
): Promise<T | undefined> {
  const startedAt = clock.now();
  // A socket that a killed scheduler left does not tell when that was, so the wait counts from now.
  const hadSocket = existsSync(path);
  let explained = false;
  for (; ; await clock.sleep(RETRY_MS)) {
    const connection = await dial().catch((error: NodeJS.ErrnoException) => {
      if (error.code !== "EACCES" || !isBeingShared(clock, path)) throw error;
      return undefined;
    });
    if (connection) return connection;
    const waitedMs = clock.now() - startedAt;
    const socketSeen = hadSocket || existsSync(path);
    const expected = hasRecentStop(clock, path) || (socketSeen && waitedMs < SUCCESSOR_WAIT_MS);
    if (!expected || waitedMs >= MAX_WAIT_MS) return undefined;
    if (!explained && waitedMs >= QUIET_MS) {
      explained = true;
      onLongWait();
    }
  }
}

function hasRecentStop(clock: Clock, path: string): boolean {
  return isWithin(clock, readStopMarker(path), SUCCESSOR_WAIT_MS);
}

function isBeingShared(clock: Clock, path: string): boolean {
  return existsSync(path) && isWithin(clock, statSync(path).ctimeMs, SHARING_WAIT_MS);
}

/** A time far ahead, left before the clock was set back, is not recent. */
function isWithin(clock: Clock, time: number | undefined, limitMs: number): boolean {
  return time !== undefined && Math.abs(clock.now() - time) < limitMs;
}
