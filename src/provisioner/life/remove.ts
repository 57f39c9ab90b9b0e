import { classOf } from "../cloud.ts";
import type { Member } from "../member.ts";
import type { Observation } from "../workload.ts";
import { CONSISTENCY_MS, type Context } from "./context.ts";

const STOP_AGAIN_MS = 30_000;

export interface Sighting {
  readonly observation: Observation;
  /** When it was asked for. */
  readonly at: number;
}

/** Ends a drain once the workload, asked after it had stopped handing out the machine, shows it idle. */
export function finishDraining(
  context: Context,
  member: Member,
  sighting: Sighting | undefined,
  settleMs: number,
): void {
  const { stage, withdrawnAt, served, instance } = member;
  if (stage.name !== "draining" || sighting?.observation.usage(member).busy) return;
  if (served && !(sighting && withdrawnAt !== undefined && sighting.at > withdrawnAt + settleMs)) return;
  const pool = context.pool(member.pool);
  // EC2 cannot stop a one-time spot instance.
  const keep = stage.surplus && pool?.stopOnIdle && !instance?.spot;
  context.move(member, { name: keep ? "stopped" : "terminating" }, stage.reason);
}

export async function stop(context: Context, member: Member): Promise<void> {
  const { instance, stage } = member;
  if (instance?.state !== "running") return;
  await context.commit();
  if (member.stage !== stage) return;
  // Until a listing says more, the old address must not be taken for a machine that is up.
  member.instance = { ...instance, state: "stopping", publicAddress: undefined };
  await context.cloud(member.region).stop(instance.id);
  if (member.stage === stage) member.nextCallAt = context.now() + STOP_AGAIN_MS;
}

/** One instance per call, since one bad id would fail a whole batch. */
export async function terminate(context: Context, member: Member): Promise<void> {
  if (!member.instance) return;
  try {
    await context.commit();
    await context.cloud(member.region).terminate(member.instance.id);
  } catch (error) {
    const kind = classOf(error);
    if (kind === "auth" || kind === "config")
      context.prospects(member.pool).pause((error as Error).message, context.now());
    if (kind !== "not-found" || context.now() - member.createdAt < CONSISTENCY_MS) throw error;
  }
  context.move(member, { name: "gone" });
}
