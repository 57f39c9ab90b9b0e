import type { RunInstancesRequest } from "@aws-sdk/client-ec2";
import { classOf, type Placement, PolicyDeniedError } from "../../cloud.ts";
import type { Pool } from "../../pool.ts";
import { present } from "../client.ts";
import { codeOf } from "../errors.ts";
import { type LaunchSource, launchRequest } from "../launch-request.ts";
import { type PoolProbe, reasonOf } from "./pool-probe.ts";

const REMEDIES: [code: RegExp, remedy: string][] = [
  [
    /^AuthFailure\.ServiceLinkedRole/,
    "Run: aws iam create-service-linked-role --aws-service-name spot.amazonaws.com",
  ],
  [/^OptInRequired/, "Subscribe to the image in AWS Marketplace, or use another."],
  [/^InvalidAMIID/, "Correct the image."],
  [/^InvalidKeyPair/, "Correct ec2.keyName."],
  [/^(InvalidSubnet|VPCIdNotSpecified)/, "Correct ec2.subnets."],
  [/^Invalid(Security)?Group/, "Correct ec2.securityGroups."],
  [/^InvalidSnapshot/, "Correct ec2.storeSnapshot."],
  [/^InvalidLaunchTemplate/, "Correct ec2.launchTemplate."],
  [/^InvalidBlockDeviceMapping/, "Correct ec2.diskSize or the other disk settings."],
];

/**
 * Sends the pool's real launch requests as dry runs. Returns whether the endpoint has shown that it
 * honours dry runs, which some imitations of EC2 do not.
 */
export async function tryLaunches(
  probe: PoolProbe,
  fleet: string,
  source: LaunchSource,
  placements: readonly Placement[],
): Promise<boolean> {
  // EC2 would mostly repeat what the look-ups have found, in less helpful words.
  const onlyPermissions = probe.problems.size > 0;
  const refusals = new Map<string, { error: unknown; placements: Placement[] }>();
  let honoured = false;
  for (const placement of sample(placements)) {
    let request: RunInstancesRequest;
    try {
      request = { ...launchRequest(fleet, probe.pool, placement, source), DryRun: true };
    } catch (error) {
      probe.problems.add(`${reasonOf(error)}.`);
      break;
    }
    let launched: string | undefined;
    const error = await probe.dryRun(async () => {
      launched = present((await probe.call("RunInstances", request)).Instances?.[0]).InstanceId;
    });
    if (launched) {
      await undoLaunch(probe, launched);
      return false;
    }
    honoured ||= !error || error instanceof PolicyDeniedError;
    if (!error || (onlyPermissions && classOf(error) === "config")) continue;
    const refusal = refusals.get(codeOf(error)) ?? { error, placements: [] };
    refusal.placements.push(placement);
    refusals.set(codeOf(error), refusal);
  }
  for (const refusal of refusals.values()) report(probe, refusal.error, refusal.placements);
  return honoured;
}

/**
 * Picks enough placements to try each type, subnet and market once. Trying every combination would
 * take from the rate limit that real launches have.
 */
function sample(placements: readonly Placement[]): Placement[] {
  const tried = new Set<string>();
  return placements.filter(({ type, subnet, spot }) => {
    const before = tried.size;
    tried.add(`type ${type}`).add(`subnet ${subnet}`).add(`spot ${spot}`);
    return tried.size > before;
  });
}

function report(probe: PoolProbe, error: unknown, placements: readonly Placement[]): void {
  const names = placements.map(
    ({ type, subnet, spot }) => `${spot ? "spot " : ""}${type}${subnet ? ` in ${subnet}` : ""}`,
  );
  const refusal = `EC2 would refuse to launch ${names.join(", ")} (${reasonOf(error)}).`;
  switch (classOf(error)) {
    case "auth":
    case "config":
      probe.problems.add(`${refusal} ${remedyFor(error, probe.pool)}`);
      break;
    case "quota":
      probe.warnings.add(`${refusal} Ask AWS for a higher quota.`);
      break;
    case "capacity":
    case "subnet-full":
      probe.warnings.add(`${refusal} Add other instance types or subnets.`);
      break;
    default:
      probe.inconclusive("RunInstances", error);
  }
}

function remedyFor(error: unknown, { ec2 }: Pool): string {
  if (error instanceof PolicyDeniedError) {
    const passRole = ec2.instanceProfile || ec2.launchTemplate ? ", and iam:PassRole" : "";
    return `Allow ec2:RunInstances and ec2:CreateTags${passRole} in the IAM policy.`;
  }
  const remedy = REMEDIES.find(([code]) => code.test(codeOf(error)))?.[1];
  if (remedy) return remedy;
  return classOf(error) === "auth"
    ? "Check the standing of the AWS account and its credentials."
    : "Correct the setting that EC2 names.";
}

async function undoLaunch(probe: PoolProbe, id: string): Promise<void> {
  const outcome = await probe.call("TerminateInstances", { InstanceIds: [id] }).then(
    () => "It has been terminated.",
    (error) => `Terminate it yourself, since Drover could not (${reasonOf(error)}).`,
  );
  probe.warnings.add(`the endpoint ignores dry runs, and launched ${id}. ${outcome}`);
}
