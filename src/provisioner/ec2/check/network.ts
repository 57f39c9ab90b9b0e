import type { IpPermission, SecurityGroup, Subnet } from "@aws-sdk/client-ec2";
import type { LaunchSource } from "../launch-request.ts";
import { canAskForPublicAddress, primaryInterface } from "../network.ts";
import type { PoolProbe } from "./pool-probe.ts";

/**
 * Checks the subnets and security groups that launches would use, which may be the template's or
 * those of the default VPC. Returns the subnets that exist, or nothing if they are unknown.
 */
export async function checkNetwork(
  probe: PoolProbe,
  source: LaunchSource | undefined,
): Promise<Subnet[] | undefined> {
  const { ec2 } = probe.pool;
  const template = source?.template;
  const primary = primaryInterface(template?.NetworkInterfaces ?? []);
  const subnetIds = ec2.subnets.length > 0 ? ec2.subnets : [primary?.SubnetId ?? []].flat();
  const groupIds =
    ec2.securityGroups.length > 0
      ? ec2.securityGroups
      : (primary?.Groups ?? template?.SecurityGroupIds ?? []);
  // An unread template, an existing interface or groups given by name may replace the defaults.
  const usesDefaults =
    !(ec2.launchTemplate && !template) &&
    !primary?.NetworkInterfaceId &&
    !template?.SecurityGroups?.length;
  const findSubnet = (id: string) =>
    probe.lookUp("DescribeSubnets", { SubnetIds: [id] }, (reply) => reply.Subnets);
  const findGroup = (id: string) =>
    probe.lookUp("DescribeSecurityGroups", { GroupIds: [id] }, (reply) => reply.SecurityGroups);
  const [subnets, groups] = await Promise.all([
    subnetIds.length === 0 && usesDefaults
      ? defaultSubnets(probe)
      : findEach(probe, "subnets", subnetIds, findSubnet),
    findEach(probe, "securityGroups", groupIds, findGroup),
  ]);
  if (groupIds.length > 0) {
    checkVpc(probe, subnets ?? [], groups ?? []);
    if (groups?.length === groupIds.length) checkSshPort(probe, groups);
  } else if (usesDefaults) await checkDefaultGroup(probe, subnets?.[0]?.VpcId);
  if (ec2.address === "public" && !canAskForPublicAddress(template))
    checkPublicAddresses(probe, subnets ?? []);
  return subnets;
}

function checkPublicAddresses({ problems }: PoolProbe, subnets: readonly Subnet[]): void {
  for (const { SubnetId } of subnets.filter(({ MapPublicIpOnLaunch }) => !MapPublicIpOnLaunch))
    problems.add(
      `${SubnetId} gives out no public addresses, and a launch cannot ask for one while the ` +
        "launch template has security groups of its own. Move those into a network interface of " +
        "the template, or from the template to ec2.securityGroups.",
    );
}

async function defaultSubnets(probe: PoolProbe): Promise<Subnet[] | undefined> {
  const Filters = [{ Name: "default-for-az", Values: ["true"] }];
  const subnets = await probe.lookUp("DescribeSubnets", { Filters }, (reply) => reply.Subnets);
  if (subnets?.length === 0)
    probe.problems.add(`${probe.pool.ec2.region} has no default subnet. Set ec2.subnets.`);
  return subnets;
}

/** Asks for each id by itself, since one unknown id would fail the call for all. */
async function findEach<T>(
  { pool: { ec2 }, problems }: PoolProbe,
  key: "subnets" | "securityGroups",
  ids: readonly string[],
  lookUp: (id: string) => Promise<T[] | undefined>,
): Promise<T[] | undefined> {
  const found = await Promise.all(ids.map(lookUp));
  const place = ec2[key].length > 0 ? `ec2.${key}` : "the launch template";
  for (const [index, id] of ids.entries())
    if (found[index]?.length === 0)
      problems.add(`${id} is not found in ${ec2.region}. Correct ${place} or ec2.region.`);
  if (ids.length === 0 || found.includes(undefined)) return undefined;
  return found.flatMap((resources) => resources ?? []);
}

function checkVpc(probe: PoolProbe, subnets: Subnet[], groups: SecurityGroup[]): void {
  for (const { GroupId, VpcId } of groups) {
    const outside = subnets.find((subnet) => subnet.VpcId !== VpcId);
    if (outside)
      probe.problems.add(
        `${GroupId} is in ${VpcId}, but ${outside.SubnetId} is in ${outside.VpcId}. ` +
          "Set ec2.subnets and ec2.securityGroups to those of one VPC.",
      );
  }
}

function checkSshPort({ pool: { sshPort }, problems }: PoolProbe, groups: SecurityGroup[]): void {
  if (rulesFor(sshPort, groups).length > 0) return;
  problems.add(
    `no rule of ${groups.map(({ GroupId }) => GroupId).join(", ")} admits TCP port ${sshPort}. ` +
      "Add an inbound rule for this host's address, or correct sshPort.",
  );
}

/** As AWS makes it, a VPC's default group admits only its own members. This host may be one. */
async function checkDefaultGroup(probe: PoolProbe, vpc: string | undefined): Promise<void> {
  if (!vpc) return;
  const Filters = [
    { Name: "group-name", Values: ["default"] },
    { Name: "vpc-id", Values: [vpc] },
  ];
  const groups = await probe.lookUp(
    "DescribeSecurityGroups",
    { Filters },
    (reply) => reply.SecurityGroups,
  );
  const { sshPort } = probe.pool;
  const admitsAddresses = ({ IpRanges, Ipv6Ranges, PrefixListIds }: IpPermission): boolean =>
    Boolean(IpRanges?.length || Ipv6Ranges?.length || PrefixListIds?.length);
  if (groups && !rulesFor(sshPort, groups).some(admitsAddresses))
    probe.warnings.add(
      `the default security group of ${vpc} admits no outside address to TCP port ${sshPort}. ` +
        "Set ec2.securityGroups to a group that lets this host in.",
    );
}

/** The protocol "-1" stands for all traffic. */
function rulesFor(port: number, groups: SecurityGroup[]): IpPermission[] {
  return groups
    .flatMap(({ IpPermissions = [] }) => IpPermissions)
    .filter(
      ({ IpProtocol = "", FromPort = 0, ToPort = 0 }) =>
        IpProtocol === "-1" ||
        (["tcp", "6"].includes(IpProtocol) && FromPort <= port && port <= ToPort),
    );
}
