import type { Member } from "../member.ts";
import type { Context } from "./context.ts";

const LONGEST_INTERVAL_MS = 60_000;
const BEATS_PER_TIMEOUT = 5;

/** Keeps the dead-man timer from firing. It also finds machines that have died while idle. */
export async function heartbeat(context: Context, member: Member): Promise<void> {
  const pool = context.pool(member.pool);
  if (!pool || !member.hostKey) return;
  const { stage } = member;
  await context.guests.heartbeat(member, pool);
  const interval = Math.min(LONGEST_INTERVAL_MS, pool.deadManTimeout / BEATS_PER_TIMEOUT || LONGEST_INTERVAL_MS);
  if (member.stage === stage) member.nextCallAt = context.now() + interval;
}
