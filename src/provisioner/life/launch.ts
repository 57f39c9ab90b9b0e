import { CloudError, classOf, type Placement } from "../cloud.ts";
import type { Member } from "../member.ts";
import type { Pool } from "../pool.ts";
import { CONSISTENCY_MS, type Context, PATIENCE_MS } from "./context.ts";

/** Makes a member for a launch that has not been sent yet. */
export async function enrol(
  context: Context,
  fleet: string,
  pool: Pool,
  placement: Placement,
): Promise<Member> {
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

/** Sends a member's order, again and again until it is clear what came of it. Meanwhile the member counts as a machine. */
export async function launch(context: Context, member: Member): Promise<void> {
  const { stage } = member;
  if (stage.name !== "launching") return;
  // An order ahead of this one has shown it to be pointless. The next plan makes a better one.
  const hopeless =
    member.placement && !context.prospects(member.pool).allows(member.placement, context.now());
  if (hopeless && !stage.uncertain)
    return context.move(member, { name: "gone" }, "it was not sent");
  if (!context.takeTurn()) return;
  const repeated = stage.uncertain;
  try {
    await context.commit();
    stage.uncertain = true;
    const instance = await context.cloud(member.region).launch(stage.order);
    if (member.stage !== stage) return;
    member.instance = instance;
    context.move(member, { name: "booting" });
  } catch (error) {
    if (member.stage === stage) settle(context, member, error as Error, repeated);
    if (classOf(error) === "throttled") stage.uncertain = repeated;
    if (classOf(error) === "unknown") member.missingSince = undefined;
    throw error;
  }
}

function settle(context: Context, member: Member, error: Error, repeated: boolean): void {
  const [kind, now] = [classOf(error), context.now()];
  const [pool, prospects] = [context.pool(member.pool), context.prospects(member.pool)];
  // Had an earlier try gone through, EC2 would answer with that instance before it looked for capacity.
  const soldOut = kind === "capacity" || kind === "quota" || kind === "subnet-full";
  const rejected = error instanceof CloudError && kind !== "unknown" && kind !== "throttled";
  // A rejection says nothing about an earlier try, but a long absence from the listings does.
  const ruledOut = !repeated || now - (member.missingSince ?? now) > CONSISTENCY_MS;
  if (rejected && kind !== "spent-token" && pool)
    prospects.refused(pool, member.placement, error.scope, error.message, now);
  if (!rejected && now - member.since > Math.min(PATIENCE_MS, pool?.bootTimeout ?? 0))
    prospects.pause(error.message, now);
  if (soldOut || kind === "spent-token" || (rejected && ruledOut))
    context.move(member, { name: "gone" }, error.message);
}
