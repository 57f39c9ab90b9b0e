import { CloudError, classOf, type Placement } from "../cloud.ts";
import type { Pool } from "../pool.ts";
import type { PoolMember } from "../pool-member.ts";
import { CONSISTENCY_MS, type LifecycleContext, UNCLEAR_ANSWER_LIMIT_MS } from "./context.ts";

/** Makes a member for a launch that has not been sent yet. */
export async function prepareLaunch(
  context: LifecycleContext,
  fleet: string,
  pool: Pool,
  placement: Placement,
): Promise<PoolMember> {
  const { region } = pool.ec2;
  const order = await context.cloud(region).prepare(fleet, pool, placement);
  const now = context.now();
  const stage = { name: "launching", order, uncertain: false } as const;
  return {
    token: order.token,
    pool: pool.name,
    region,
    stage,
    since: now,
    createdAt: now,
    placement,
    served: false,
  };
}

/**
 * Sends a member's launch order. It is called again until the outcome is clear, and meanwhile the
 * member counts toward its pool's size.
 */
export async function launch(context: LifecycleContext, member: PoolMember): Promise<void> {
  const { stage } = member;
  if (stage.name !== "launching") return;
  // EC2 has refused this placement since the order was made. The next plan chooses another.
  const nowRefused =
    member.placement && !context.launchBackoff(member.pool).allows(member.placement, context.now());
  if ((nowRefused || context.budgetProblem(member.pool)) && !stage.uncertain)
    return context.move(member, { name: "gone" }, "it was not sent");
  if (!context.tryTakeLaunchPermit()) return;
  const repeated = stage.uncertain;
  try {
    await context.commit();
    stage.uncertain = true;
    const instance = await context.cloud(member.region).launch(stage.order);
    if (member.stage !== stage) return;
    member.instance = instance;
    context.move(member, { name: "booting" });
  } catch (error) {
    if (member.stage === stage) handleLaunchError(context, member, error as Error, repeated);
    if (classOf(error) === "throttled") stage.uncertain = repeated;
    if (classOf(error) === "unknown") member.missingSince = undefined;
    throw error;
  }
}

function handleLaunchError(
  context: LifecycleContext,
  member: PoolMember,
  error: Error,
  repeated: boolean,
): void {
  const kind = classOf(error);
  const now = context.now();
  const pool = context.pool(member.pool);
  const launchBackoff = context.launchBackoff(member.pool);
  // Had an earlier try gone through, EC2 would answer with that instance before it looked for
  // capacity.
  const noCapacity = kind === "capacity" || kind === "quota" || kind === "subnet-full";
  const rejected = error instanceof CloudError && kind !== "unknown" && kind !== "throttled";
  // A rejection does not show that an earlier try failed, but a long absence from listings does.
  const ruledOut = !repeated || now - (member.missingSince ?? now) > CONSISTENCY_MS;
  if (rejected && kind !== "spent-token" && pool)
    launchBackoff.refused(pool, member.placement, error.scope, error.message, now);
  if (!rejected && now - member.since > Math.min(UNCLEAR_ANSWER_LIMIT_MS, pool?.bootTimeout ?? 0))
    launchBackoff.pause(error.message, now);
  if (noCapacity || kind === "spent-token" || (rejected && ruledOut))
    context.move(member, { name: "gone" }, error.message);
}
