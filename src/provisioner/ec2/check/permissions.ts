import { classOf, PolicyDeniedError } from "../../cloud.ts";
import { usesPrices } from "../../costs/prices.ts";
import type { Pool } from "../../pool.ts";
import { type Ec2Action, pagesOf, present } from "../client.ts";
import { codeOf } from "../errors.ts";
import { Tag } from "../launch-request.ts";
import type { PoolProbe } from "./pool-probe.ts";

/** A well-formed id that no instance has. */
const NO_INSTANCE = "i-00000000";

/** `purpose` completes "which is needed …". */
type Permission = [action: Ec2Action, needed: boolean, purpose: string, request?: object];

/** Lists the fleet as the provisioner does, and returns the id of one running instance, if any. */
export async function listFleet(probe: PoolProbe, fleet: string): Promise<string | undefined> {
  const query = { Filters: [{ Name: `tag:${Tag.Fleet}`, Values: [fleet] }], MaxResults: 1000 };
  for await (const page of pagesOf(probe.call, "DescribeInstances", query)) {
    const running = present(page.Reservations)
      .flatMap(({ Instances = [] }) => Instances)
      .filter(({ Tags }) => Tags?.some(({ Key, Value }) => Key === Tag.Fleet && Value === fleet))
      .find(({ State }) => State?.Name === "running");
    if (running) return running.InstanceId;
  }
  return undefined;
}

/** Tries the look-ups that the provisioner makes because of the pool's settings. */
export async function checkReadPermissions(probe: PoolProbe): Promise<void> {
  for (const [action, needed, purpose] of readPermissions(probe.pool)) {
    const error = needed && (await probe.dryRun(() => probe.call(action, { DryRun: true })));
    if (error instanceof PolicyDeniedError) {
      probe.deniedLookUps.delete(`ec2:${action}`);
      probe.denied(action, purpose);
    } else if (error) probe.inconclusive(action, error);
  }
}

/**
 * Tries the calls that name an instance. A policy that asks for the fleet's tag denies them for an
 * instance that does not exist, so a denial proves something only if the fleet has an instance.
 */
export async function checkInstancePermissions(
  probe: PoolProbe,
  instanceId: string | undefined,
): Promise<void> {
  const unconfirmed: string[] = [];
  const permissions = instancePermissions(probe.pool, instanceId ?? NO_INSTANCE);
  for (const [action, needed, purpose, request] of permissions) {
    const error =
      needed && (await probe.dryRun(() => probe.call(action, { ...request, DryRun: true })));
    if (!error || classOf(error) === "wrong-state") continue;
    const isDenial = error instanceof PolicyDeniedError;
    if (isDenial && instanceId) probe.denied(action, purpose);
    else if (isDenial || codeOf(error).startsWith("InvalidInstanceID."))
      unconfirmed.push(`ec2:${action}`);
    else probe.inconclusive(action, error);
  }
  if (unconfirmed.length > 0)
    probe.warnings.add(
      `EC2 does not confirm ${unconfirmed.join(", ")} without an instance of the fleet. ` +
        "Make sure that the IAM policy allows that, or check again while an instance runs.",
    );
}

function readPermissions(pool: Pool): Permission[] {
  const needsSpotPrices = pool.ec2.spot && (usesPrices(pool) || pool.maxDailyCost !== undefined);
  return [
    ["DescribeSpotInstanceRequests", pool.ec2.spot, "to learn of spot interruptions"],
    ["DescribeSpotPriceHistory", needsSpotPrices, "for spot prices"],
    ["DescribeSubnets", needsSpotPrices, "for the spot price in each subnet's zone"],
  ];
}

function instancePermissions({ ec2, stopOnIdle }: Pool, InstanceId: string): Permission[] {
  const InstanceIds = [InstanceId];
  return [
    ["TerminateInstances", true, "to remove idle instances", { InstanceIds }],
    ["GetConsoleOutput", ec2.hostKey === "console", "to read host keys", { InstanceId }],
    ["StopInstances", stopOnIdle, "for stopOnIdle", { InstanceIds }],
    ["StartInstances", stopOnIdle, "for stopOnIdle", { InstanceIds }],
    [
      "ModifyInstanceMetadataOptions",
      ec2.hostKey === "user-data" && !stopOnIdle && !ec2.instanceProfile,
      "to hide the host key in the user data from builds",
      { InstanceId, HttpEndpoint: "disabled" },
    ],
  ];
}
