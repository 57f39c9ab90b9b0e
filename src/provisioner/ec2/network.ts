import type {
  InstanceNetworkInterfaceSpecification,
  ResponseLaunchTemplateData,
  RunInstancesRequest,
} from "@aws-sdk/client-ec2";
import type { Ec2Settings } from "../pool.ts";

/**
 * The network part of a launch. EC2 refuses a subnet or security groups beside network interfaces,
 * whether those come from the request or from its launch template. So where there are interfaces,
 * the pool's settings go into the primary one.
 */
export function networkOf(
  { address, securityGroups }: Ec2Settings,
  subnet: string | undefined,
  template: ResponseLaunchTemplateData = {},
): Partial<RunInstancesRequest> {
  const interfaces: InstanceNetworkInterfaceSpecification[] = template.NetworkInterfaces ?? [];
  const groups = securityGroups.length > 0 ? [...securityGroups] : undefined;
  // Only a network interface can insist on a public address.
  const wantsPublic = address === "public";
  if (!wantsPublic && interfaces.length === 0)
    return { SubnetId: subnet, SecurityGroupIds: groups };
  if (!wantsPublic && !subnet && !groups) return {};

  const primary = primaryInterface(interfaces);
  if (primary?.NetworkInterfaceId) {
    throw new Error(
      `the launch template attaches the existing interface ${primary.NetworkInterfaceId}, ` +
        'which subnets, securityGroups and address = "public" cannot change. ' +
        "Remove it from the template",
    );
  }
  const SubnetId = subnet ?? primary?.SubnetId;
  const merged = {
    DeleteOnTermination: true,
    ...primary,
    DeviceIndex: 0,
    SubnetId,
    Groups: groups ?? primary?.Groups ?? template.SecurityGroupIds,
    ...(wantsPublic && { AssociatePublicIpAddress: true }),
  };
  // All interfaces have to be in one zone, so those that shared the primary's subnet move with it.
  const others = interfaces
    .filter((other) => other !== primary)
    .map((other) =>
      other.SubnetId === primary?.SubnetId && !other.NetworkInterfaceId
        ? { ...other, SubnetId }
        : other,
    );
  return { NetworkInterfaces: [merged, ...others] };
}

export function primaryInterface(
  interfaces: readonly InstanceNetworkInterfaceSpecification[],
): InstanceNetworkInterfaceSpecification | undefined {
  return interfaces.find(({ DeviceIndex, NetworkCardIndex }) => !DeviceIndex && !NetworkCardIndex);
}
