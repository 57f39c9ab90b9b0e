import { classOf, PolicyDeniedError } from "../cloud.ts";
import { UserDataFailedError } from "../instance-ssh/readiness.ts";
import type { Pool } from "../pool.ts";
import { addressOf, machineOf, type PoolMember } from "../pool-member.ts";
import type { LifecycleContext } from "./context.ts";

const FINGERPRINTS = /BEGIN SSH HOST KEY FINGERPRINTS([\s\S]*?)END SSH HOST KEY FINGERPRINTS/g;
const START_AGAIN_MS = 10_000;

/**
 * Makes a member ready if its host key is verified, its user data has run and its Nix answers.
 * Otherwise it returns or throws, and is called again later.
 */
export async function boot(context: LifecycleContext, member: PoolMember): Promise<void> {
  const { instance, stage } = member;
  const pool = context.pool(member.pool);
  if (!instance || !pool) return;
  if (instance.state === "stopped") {
    // A start that fails, as for want of a KMS key, leaves it stopped with the reason.
    member.lastFailure = `it is stopped: ${instance.stateReason ?? "no reason given"}`;
    return start(context, member, instance.id);
  }
  if (instance.state !== "running" || !addressOf(member, pool)) {
    member.lastFailure =
      instance.state === "running"
        ? `it has no ${pool.ec2.address ?? "IP"} address`
        : `it is ${instance.state}`;
    return;
  }

  member.hostKey ??= await learnHostKey(context, member, pool, instance.id);
  const { warning } = await context.ssh.checkReady(member, pool).catch((error: Error) => {
    if (error instanceof UserDataFailedError && member.stage === stage)
      abandonBoot(context, member, error.message);
    throw error;
  });
  await hideKey(context, member, pool, instance.id);
  if (member.stage !== stage) return;
  if (warning)
    context.events.emit("failure", {
      operation: `booting ${instance.id}`,
      reason: warning,
      pool: pool.name,
    });
  if (member.placement)
    context.events.emit("booted", {
      pool: pool.name,
      seconds: (context.now() - member.since) / 1000,
    });
  const { host, port, user, sshKey } = machineOf(member, pool).address;
  member.login = { host, port, user, sshKey };
  member.served = true;
  context.move(member, { name: "ready" });
}

function abandonBoot(context: LifecycleContext, member: PoolMember, reason: string): void {
  context
    .launchBackoff(member.pool)
    .failedToBoot(`${member.instance?.id}: ${reason}`, context.now());
  context.move(member, { name: "draining", reason, surplus: false }, reason);
}

async function start(context: LifecycleContext, member: PoolMember, id: string): Promise<void> {
  const overBudget = context.budgetProblem(member.pool);
  if (overBudget) return context.move(member, { name: "stopped" }, overBudget);
  if (!context.tryTakeLaunchPermit()) return;
  try {
    await context.commit();
    await context.cloud(member.region).start(id);
    member.nextCallAt = context.now() + START_AGAIN_MS;
  } catch (error) {
    // A stopped instance is tied to its type and zone, while a replacement can use any placement.
    if (
      error instanceof PolicyDeniedError ||
      ["capacity", "quota", "config", "not-found"].includes(classOf(error))
    )
      context.move(member, { name: "terminating" }, (error as Error).message);
    throw error;
  }
}

async function learnHostKey(
  context: LifecycleContext,
  member: PoolMember,
  pool: Pool,
  id: string,
): Promise<string> {
  if (member.instance?.hostKey) return member.instance.hostKey;
  if (pool.ec2.hostKey !== "console" && pool.ec2.hostKey !== "user-data") return pool.ec2.hostKey;
  const output = await context.cloud(member.region).consoleOutput(id);
  const fingerprints = [...output.matchAll(FINGERPRINTS)].at(-1)?.[1];
  if (!fingerprints?.includes("SHA256:"))
    throw new Error("its console shows no host key fingerprint");
  return context.ssh.findHostKey(member, pool, fingerprints);
}

/**
 * Turns the metadata service off, since fixed-output builds could read the host key there. It stays
 * on for an instance role, and for `stopOnIdle`, whose next boot reads the user data.
 */
async function hideKey(
  context: LifecycleContext,
  member: PoolMember,
  { name, stopOnIdle, ec2 }: Pool,
  id: string,
): Promise<void> {
  const { hostKey, hasRole, metadata } = member.instance ?? {};
  if (!hostKey || stopOnIdle || ec2.instanceProfile || hasRole || metadata === "disabled") return;
  try {
    if (metadata !== "disabling") await context.cloud(member.region).hideUserData(id);
  } catch (error) {
    const kind = classOf(error);
    if (kind !== "auth" && kind !== "config") throw error;
    context.events.emit("failure", {
      operation: `hiding the host key of ${id} from its builds`,
      reason: (error as Error).message,
      pool: name,
      kind,
    });
    return;
  }
  if (metadata) throw new Error("EC2 has not yet turned its metadata service off");
}
