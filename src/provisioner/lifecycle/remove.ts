import { classOf, PolicyDeniedError } from "../cloud.ts";
import type { PoolMember } from "../pool-member.ts";
import type { Observation } from "../workload.ts";
import { CONSISTENCY_MS, type LifecycleContext } from "./context.ts";

const STOP_AGAIN_MS = 30_000;

export interface TimedObservation {
  readonly observation: Observation;
  /** When the observation was requested. */
  readonly at: number;
}

/**
 * Stops or terminates a draining member once it is idle. Only an observation from after the
 * workload stopped giving it builds can show that.
 */
export function finishDraining(
  context: LifecycleContext,
  member: PoolMember,
  observed: TimedObservation | undefined,
  settleMs: number,
): void {
  const { stage, withdrawnAt, served, instance } = member;
  if (stage.name !== "draining" || observed?.observation.usage(member).busy) return;
  if (served && !(observed && withdrawnAt !== undefined && observed.at > withdrawnAt + settleMs))
    return;
  const pool = context.pool(member.pool);
  // EC2 cannot stop a one-time spot instance.
  const keep = stage.surplus && pool?.stopOnIdle && !instance?.spot;
  context.move(member, { name: keep ? "stopped" : "terminating" }, stage.reason);
}

export async function stop(context: LifecycleContext, member: PoolMember): Promise<void> {
  const { instance, stage } = member;
  if (instance?.state !== "running") return;
  await context.commit();
  if (member.stage !== stage) return;
  // Drop the address now, or a restart could mistake it for that of a running machine.
  member.instance = { ...instance, state: "stopping", publicAddress: undefined };
  try {
    await context.cloud(member.region).stop(instance.id);
  } catch (error) {
    // An instance that may not be stopped would be billed, with no heartbeat, until its timer
    // powers it off.
    const refused = error instanceof PolicyDeniedError || classOf(error) === "config";
    if (refused && member.stage === stage)
      context.move(member, { name: "terminating" }, (error as Error).message);
    throw error;
  }
  if (member.stage === stage) member.nextCallAt = context.now() + STOP_AGAIN_MS;
}

export async function terminate(context: LifecycleContext, member: PoolMember): Promise<void> {
  if (!member.instance) return;
  try {
    await context.commit();
    await context.cloud(member.region).terminate(member.instance.id);
  } catch (error) {
    const reason = (error as Error).message;
    if (hasLeftEc2(member, error, context.now()))
      return context.move(
        member,
        { name: "gone" },
        `EC2 no longer has it in this fleet: ${reason}`,
      );
    // Only a listing from this stage shows that the refusal is about an instance that is still
    // being billed.
    const listed = member.missingSince === undefined && (member.listedAt ?? 0) > member.since;
    const refused = classOf(error) === "auth" || classOf(error) === "config";
    if (refused && listed) context.launchBackoff(member.pool).pause(reason, context.now());
    throw error;
  }
  context.move(member, { name: "gone" });
}

/**
 * Whether a failed call shows that EC2 has forgotten the instance, as it does about an hour after
 * its end.
 */
function hasLeftEc2(member: PoolMember, error: unknown, now: number): boolean {
  if (now - member.createdAt < CONSISTENCY_MS) return false;
  return (
    classOf(error) === "not-found" ||
    (error instanceof PolicyDeniedError && member.missingSince !== undefined)
  );
}
