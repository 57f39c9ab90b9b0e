import type {
  InstanceNetworkInterfaceSpecification,
  ResponseLaunchTemplateData,
  RunInstancesRequest,
} from "@aws-sdk/client-ec2";
import type { Ec2Settings } from "../pool.ts";

/**
 * The network part of a launch. EC2 refuses a subnet or security groups beside network interfaces,
 * whether those come from the request or from its launch template. So where there are interfaces,
 * the pool's settings go into the primary one. Throws for what EC2 would refuse in any form.
 */
export function networkOf(
  { address, securityGroups }: Ec2Settings,
  subnet: string | undefined,
  template: ResponseLaunchTemplateData = {},
): Partial<RunInstancesRequest> {
  const interfaces: InstanceNetworkInterfaceSpecification[] = template.NetworkInterfaces ?? [];
  const groups = securityGroups.length > 0 ? [...securityGroups] : undefined;
  const wantsPublic = address === "public" && canAskForPublicAddress(template);
  if (subnet && template.SecurityGroups?.length) {
    throw new Error(
      "the launch template gives its security groups by name, which EC2 refuses beside " +
        "ec2.subnets. Give them by id in the template",
    );
  }
  if (wantsPublic && interfaces.length > 1) {
    throw new Error(
      "EC2 gives no public address to an instance with several network interfaces. " +
        'Leave one in the launch template, or set address = "private"',
    );
  }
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
    Groups: groups ?? primary?.Groups,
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

/**
 * Only a network interface can ask for one, and a launch cannot take back the security groups that
 * its template has outside any interface. The subnet's own setting decides then.
 */
export function canAskForPublicAddress(template: ResponseLaunchTemplateData = {}): boolean {
  return !template.SecurityGroupIds?.length && !template.SecurityGroups?.length;
}

export function primaryInterface(
  interfaces: readonly InstanceNetworkInterfaceSpecification[],
): InstanceNetworkInterfaceSpecification | undefined {
  return interfaces.find(({ DeviceIndex, NetworkCardIndex }) => !DeviceIndex && !NetworkCardIndex);
}
