import { classOf, PolicyDeniedError } from "../../cloud.ts";
import type { Pool } from "../../pool.ts";
import { type Ec2Call, present } from "../client.ts";
import { codeOf } from "../errors.ts";
import { Tag } from "../launch-request.ts";
import type { PoolProbe } from "./pool-probe.ts";

/** A well-formed id that no instance has. */
const NO_INSTANCE = "i-00000000";
const DryRun = true;

interface Permission {
  readonly action: string;
  readonly needed: boolean;
  /** Completes "which is needed …". */
  readonly purpose: string;
  readonly request: Ec2Call<unknown>;
}

/** Lists the fleet as the provisioner does, and returns the id of one running instance, if any. */
export async function listFleet(probe: PoolProbe, fleet: string): Promise<string | undefined> {
  const Filters = [{ Name: `tag:${Tag.Fleet}`, Values: [fleet] }];
  let NextToken: string | undefined;
  do {
    const page = await probe.call((api, options) =>
      api.describeInstances({ Filters, MaxResults: 1000, NextToken }, options),
    );
    const running = present(page.Reservations)
      .flatMap(({ Instances = [] }) => Instances)
      .filter(({ Tags }) => Tags?.some(({ Key, Value }) => Key === Tag.Fleet && Value === fleet))
      .find(({ State }) => State?.Name === "running");
    if (running) return running.InstanceId;
    NextToken = page.NextToken;
  } while (NextToken);
  return undefined;
}

/** Tries the look-ups that the provisioner makes because of the pool's settings. */
export async function checkReadPermissions(probe: PoolProbe): Promise<void> {
  for (const { action, purpose, request, needed } of readPermissions(probe.pool)) {
    const error = needed && (await probe.dryRun(request));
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
  for (const permission of instancePermissions(probe.pool, instanceId ?? NO_INSTANCE)) {
    const { action, purpose, request, needed } = permission;
    const error = needed && (await probe.dryRun(request));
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

function readPermissions({ ec2, maxDailyCost }: Pool): Permission[] {
  const needsSpotPrices =
    ec2.spot &&
    (ec2.spotOrder === "price" || Object.keys(ec2.prices).length > 0 || maxDailyCost !== undefined);
  return [
    {
      action: "DescribeSpotInstanceRequests",
      needed: ec2.spot,
      purpose: "to learn of spot interruptions",
      request: (api, options) => api.describeSpotInstanceRequests({ DryRun }, options),
    },
    {
      action: "DescribeSpotPriceHistory",
      needed: needsSpotPrices,
      purpose: "for spot prices",
      request: (api, options) => api.describeSpotPriceHistory({ DryRun }, options),
    },
    {
      action: "DescribeSubnets",
      needed: needsSpotPrices,
      purpose: "for the spot price in each subnet's zone",
      request: (api, options) => api.describeSubnets({ DryRun }, options),
    },
  ];
}

function instancePermissions({ ec2, stopOnIdle }: Pool, InstanceId: string): Permission[] {
  const InstanceIds = [InstanceId];
  return [
    {
      action: "TerminateInstances",
      needed: true,
      purpose: "to remove idle instances",
      request: (api, options) => api.terminateInstances({ DryRun, InstanceIds }, options),
    },
    {
      action: "GetConsoleOutput",
      needed: ec2.hostKey === "console",
      purpose: "to read host keys",
      request: (api, options) => api.getConsoleOutput({ DryRun, InstanceId }, options),
    },
    {
      action: "StopInstances",
      needed: stopOnIdle,
      purpose: "for stopOnIdle",
      request: (api, options) => api.stopInstances({ DryRun, InstanceIds }, options),
    },
    {
      action: "StartInstances",
      needed: stopOnIdle,
      purpose: "for stopOnIdle",
      request: (api, options) => api.startInstances({ DryRun, InstanceIds }, options),
    },
    {
      action: "ModifyInstanceMetadataOptions",
      needed: ec2.hostKey === "user-data" && !stopOnIdle && !ec2.instanceProfile,
      purpose: "to hide the host key in the user data from builds",
      request: (api, options) =>
        api.modifyInstanceMetadataOptions(
          { DryRun, InstanceId, HttpEndpoint: "disabled" },
          options,
        ),
    },
  ];
}
