import type { Instance } from "../cloud.ts";
import type { PoolMember } from "../pool-member.ts";
import { CONSISTENCY_MS, type LifecycleContext } from "./context.ts";

/**
 * Updates one region's members from a complete listing that was requested at `at`. Returns new
 * members for the instances that were not known yet.
 */
export function applyListing(
  context: LifecycleContext,
  members: readonly PoolMember[],
  region: string,
  listing: readonly Instance[],
  at: number,
): PoolMember[] {
  const unclaimed = new Set(listing);
  const byId = new Map(listing.map((instance) => [instance.id, instance]));
  const byToken = new Map(listing.map((instance) => [instance.token, instance]));
  for (const member of members.filter((candidate) => candidate.region === region)) {
    const instance = member.instance ? byId.get(member.instance.id) : byToken.get(member.token);
    if (member.stage.name === "gone" && !member.instance) continue;
    if (instance) unclaimed.delete(instance);
    if (member.stage.name === "gone" || member.since > at) continue;
    if (instance) applyListed(context, member, instance);
    else applyUnlisted(context, member, at);
  }
  return [...unclaimed]
    .filter((instance) => !isDead(instance))
    .map((instance) => adopt(instance, region, context.now()));
}

function applyListed(context: LifecycleContext, member: PoolMember, instance: Instance): void {
  const { stage, instance: known } = member;
  const halted = instance.state === "stopping" || instance.state === "stopped";
  const inService = stage.name === "ready" || stage.name === "draining";
  member.missingSince = undefined;
  member.listedAt = context.now();
  if (instance.reclaimed || instance.stateReason?.includes("Server.SpotInstance"))
    avoidPlacement(context, member, instance);
  // The listing may predate the instance's start, and would then erase an address that works.
  if (
    inService &&
    instance.state !== "running" &&
    !isDead(instance) &&
    context.now() - member.since < CONSISTENCY_MS
  )
    return;
  member.instance = {
    ...instance,
    publicAddress: instance.publicAddress ?? (inService ? known?.publicAddress : undefined),
  };

  const reason = `EC2 reports it ${instance.state}: ${instance.stateReason ?? "no reason given"}`;
  if (isDead(instance)) {
    if (stage.name === "launching" || stage.name === "booting")
      failedToLaunch(context, member, reason);
    context.move(member, { name: "gone" }, reason);
  } else if (stage.name === "launching") context.move(member, { name: "booting" });
  else if (inService && halted) context.move(member, { name: "terminating" }, reason);
}

/** An adopted member has no placement on record, so the listing supplies it. */
function avoidPlacement(
  context: LifecycleContext,
  member: PoolMember,
  { id, type, subnet }: Instance,
): void {
  const choosesSubnet = (context.pool(member.pool)?.ec2.subnets.length ?? 0) > 0;
  const placement = member.placement ?? {
    type,
    subnet: choosesSubnet ? subnet : undefined,
    spot: true,
  };
  context.launchBackoff(member.pool).reclaimed(id, placement, context.now());
}

/** EC2 can accept a launch and find out only later that it has no room. */
function failedToLaunch(context: LifecycleContext, member: PoolMember, reason: string): void {
  const pool = context.pool(member.pool);
  const launchBackoff = context.launchBackoff(member.pool);
  if (pool && member.instance?.stateReason?.includes("Capacity"))
    launchBackoff.refused(pool, member.placement, "placement", reason, context.now());
  else launchBackoff.failedToBoot(reason, context.now());
}

function applyUnlisted(context: LifecycleContext, member: PoolMember, at: number): void {
  member.missingSince ??= at;
  // A launch that is still being repeated may yet succeed, so only EC2's answer can end it.
  if (member.stage.name === "launching" || at - member.missingSince <= CONSISTENCY_MS) return;
  // The instance may still run after its tag or the fleet's name changed, so it is terminated.
  const { stage } = member;
  const reason = "EC2 no longer lists it";
  if (stage.name === "terminating" || (stage.name === "draining" && !stage.surplus)) return;
  context.move(member, { name: "draining", reason, surplus: false }, reason);
}

/** An adopted instance's past is unknown, so it is assumed to have been given builds. */
function adopt(instance: Instance, region: string, now: number): PoolMember {
  const name =
    instance.state === "stopping" || instance.state === "stopped" ? "stopped" : "booting";
  return {
    token: instance.token,
    pool: instance.pool,
    region,
    stage: { name },
    since: now,
    createdAt: instance.launchedAt,
    instance,
    served: true,
    listedAt: now,
  };
}

function isDead({ state }: Instance): boolean {
  return state === "shutting-down" || state === "terminated";
}
