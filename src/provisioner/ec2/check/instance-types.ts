import type { _InstanceType, InstanceTypeInfo, Subnet } from "@aws-sdk/client-ec2";
import type { Placement } from "../../cloud.ts";
import type { LaunchSource } from "../launch-request.ts";
import type { PoolProbe } from "./pool-probe.ts";

/**
 * Checks each instance type against the image, the settings and the subnets' zones. Returns the
 * placements that nothing has ruled out.
 */
export async function checkInstanceTypes(
  probe: PoolProbe,
  source: LaunchSource | undefined,
  subnets: readonly Subnet[] | undefined,
): Promise<Placement[]> {
  const { instanceTypes, spot, onDemandFallback } = probe.pool.ec2;
  const markets = spot ? [true, ...(onDemandFallback ? [false] : [])] : [false];
  const placements = instanceTypes.map(async (type) => {
    if (!(await isUsable(probe, type, source))) return [];
    const offered = await subnetsOffering(probe, type, subnets);
    return offered.flatMap((subnet) => markets.map((spot) => ({ type, subnet, spot })));
  });
  return (await Promise.all(placements)).flat();
}

async function isUsable(
  probe: PoolProbe,
  type: string,
  source: LaunchSource | undefined,
): Promise<boolean> {
  const image = source?.image;
  const { region, instanceStorage } = probe.pool.ec2;
  const query = { InstanceTypes: [type as _InstanceType] };
  const found = await probe.lookUp("DescribeInstanceTypes", query, (reply) => reply.InstanceTypes);
  if (!found) return true;
  const [info] = found;
  if (!info) {
    probe.problems.add(`${region} has no instance type ${type}. Correct ec2.instanceTypes.`);
    return false;
  }
  if (instanceStorage && (info.InstanceStorageInfo?.NvmeSupport ?? "unsupported") === "unsupported")
    probe.problems.add(
      `${type} has no NVMe instance storage. Use a type that has, such as c6id.xlarge, ` +
        "or remove ec2.instanceStorage.",
    );
  checkKvm(probe, info, source);
  const architectures = info.ProcessorInfo?.SupportedArchitectures;
  if (!image?.Architecture || !architectures || architectures.includes(image.Architecture))
    return true;
  probe.problems.add(
    `${type} is ${architectures.join(" or ")}, and cannot boot the ${image.Architecture} image ` +
      `${image.ImageId}. Change ec2.instanceTypes or the image.`,
  );
  return false;
}

/** Without /dev/kvm, such a build fails, or runs its virtual machine in slow emulation. */
function checkKvm(
  probe: PoolProbe,
  info: InstanceTypeInfo,
  source: LaunchSource | undefined,
): void {
  const { supportedFeatures, mandatoryFeatures } = probe.pool;
  if (info.BareMetal || ![...supportedFeatures, ...mandatoryFeatures].includes("kvm")) return;
  const canNest = info.ProcessorInfo?.SupportedFeatures?.includes("nested-virtualization");
  if (canNest && source?.template?.CpuOptions?.NestedVirtualization === "enabled") return;
  const remedy = canNest
    ? "Enable nested virtualization in a launch template"
    : "Use a .metal type";
  probe.warnings.add(`${info.InstanceType} has no KVM. ${remedy}, or remove the feature kvm.`);
}

/** Returns the subnets that a launch of this type may name. `undefined` leaves the choice open. */
async function subnetsOffering(
  probe: PoolProbe,
  type: string,
  subnets: readonly Subnet[] | undefined,
): Promise<readonly (string | undefined)[]> {
  const named = probe.pool.ec2.subnets;
  if (!subnets) return named.length > 0 ? named : [undefined];
  const zones = await zonesOffering(probe, type);
  const offering = subnets.filter(({ AvailabilityZone }) => zones?.has(AvailabilityZone) ?? true);
  const lacking = subnets
    .filter((subnet) => !offering.includes(subnet))
    .map(({ SubnetId, AvailabilityZone }) => `${AvailabilityZone} (${SubnetId})`);
  const fact = `${type} is not offered in ${lacking.join(", ")}`;
  if (lacking.length > 0 && offering.length === 0) {
    const remedy = zones?.size ? `, or add a subnet in ${[...zones].sort().join(" or ")}` : "";
    probe.problems.add(`${fact}. Remove it from ec2.instanceTypes${remedy}.`);
  } else if (lacking.length > 0 && named.length > 0)
    probe.warnings.add(`${fact}, so launches there are refused. Choose another type or subnet.`);
  if (named.length > 0) return offering.map(({ SubnetId }) => SubnetId);
  return offering.length > 0 ? [undefined] : [];
}

async function zonesOffering(
  probe: PoolProbe,
  type: string,
): Promise<Set<string | undefined> | undefined> {
  const offerings = await probe.lookUp(
    "DescribeInstanceTypeOfferings",
    { LocationType: "availability-zone", Filters: [{ Name: "instance-type", Values: [type] }] },
    (reply) => reply.InstanceTypeOfferings,
  );
  return offerings && new Set(offerings.map(({ Location }) => Location));
}
