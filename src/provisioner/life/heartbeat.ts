import type { Member } from "../member.ts";
import type { Context } from "./context.ts";

const LONGEST_INTERVAL_MS = 60_000;
const BEATS_PER_TIMEOUT = 5;

/** Keeps the dead-man timer from firing. It also finds machines that have died while idle. */
export async function heartbeat(context: Context, member: Member): Promise<void> {
  const { stage, login, hostKey } = member;
  if (!login) return;
  const deadManTimeout = context.pool(member.pool)?.deadManTimeout;
  const outcome = await context.guests.heartbeat({ ...login, hostKey });
  if (outcome.kind === "failed" && deadManTimeout !== 0) throw new Error(outcome.reason);
  if (outcome.kind === "ineffective" && deadManTimeout !== 0 && !member.proven) {
    const doing = `sending a heartbeat to ${member.instance?.id}`;
    context.events.emit("trouble", { doing, reason: outcome.reason, pool: member.pool });
  }
  if (!member.proven) context.prospects(member.pool).succeeded();
  member.proven = true;
  const timeout = deadManTimeout || Number.POSITIVE_INFINITY;
  const interval = Math.min(LONGEST_INTERVAL_MS, timeout / BEATS_PER_TIMEOUT);
  if (member.stage === stage) member.nextCallAt = context.now() + interval;
}
