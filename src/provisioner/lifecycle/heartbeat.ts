import type { PoolMember } from "../pool-member.ts";
import type { LifecycleContext } from "./context.ts";

const LONGEST_INTERVAL_MS = 60_000;
const HEARTBEATS_PER_TIMEOUT = 5;

/** Keeps the dead-man timer from firing. It also finds machines that have died while idle. */
export async function heartbeat(context: LifecycleContext, member: PoolMember): Promise<void> {
  const { stage, login, hostKey } = member;
  if (!login) return;
  const deadManTimeout = context.pool(member.pool)?.deadManTimeout;
  const outcome = await context.ssh.heartbeat({ ...login, hostKey });
  if (outcome.kind === "failed" && deadManTimeout !== 0) throw new Error(outcome.reason);
  if (outcome.kind === "ineffective" && deadManTimeout !== 0 && !member.answeredHeartbeat) {
    const operation = `sending a heartbeat to ${member.instance?.id}`;
    context.events.emit("failure", { operation, reason: outcome.reason, pool: member.pool });
  }
  if (!member.answeredHeartbeat) context.launchBackoff(member.pool).succeeded();
  member.answeredHeartbeat = true;
  const timeout = deadManTimeout || Number.POSITIVE_INFINITY;
  const interval = Math.min(LONGEST_INTERVAL_MS, timeout / HEARTBEATS_PER_TIMEOUT);
  if (member.stage === stage) member.nextCallAt = context.now() + interval;
}
