import { randomUUID } from "node:crypto";
import type {
  _InstanceType,
  LaunchTemplateSpecification,
  ResourceType,
  ResponseLaunchTemplateData,
  RunInstancesRequest,
  TagSpecification,
} from "@aws-sdk/client-ec2";
import { generateHostKey } from "../../ssh/index.ts";
import type { Placement } from "../cloud.ts";
import type { Pool } from "../pool.ts";
import type { FoundImage } from "./image.ts";
import { networkOf } from "./network.ts";
import { composeUserData } from "./user-data.ts";
import { volumesOf } from "./volumes.ts";

export const Tag = {
  Fleet: "drover:fleet",
  Pool: "drover:pool",
  HostKey: "drover:host-key",
} as const;

/** The image, template and user data that a pool's instances are launched from. */
export interface LaunchSource extends FoundImage {
  readonly userData: string | undefined;
  readonly template?: ResponseLaunchTemplateData;
  /**
   * The version that `template` was read from. A launch names it, since `$Default` may have moved
   * on.
   */
  readonly templateVersion?: number;
}

/**
 * Builds the request for one instance. It has its own client token and is tagged at creation, so a
 * provisioner can find it after any crash.
 */
export function launchRequest(
  fleet: string,
  pool: Pool,
  { type, subnet, spot }: Placement,
  source: LaunchSource,
): RunInstancesRequest {
  const { ec2 } = pool;
  const { template, templateVersion } = source;
  if (template?.InstanceRequirements)
    throw new Error(
      "only EC2 Fleet takes the launch template's instance requirements. Remove them",
    );
  const hostKey = ec2.hostKey === "user-data" ? generateHostKey() : undefined;
  const userData = composeUserData({ ...pool, own: source.userData, hostKey });
  const ours = {
    [Tag.Fleet]: fleet,
    [Tag.Pool]: pool.name,
    ...(hostKey && { [Tag.HostKey]: base64(hostKey.public) }),
  };
  const tagsOf = (type: ResourceType): TagSpecification => {
    const own = template?.TagSpecifications?.find(({ ResourceType }) => ResourceType === type);
    const inherited = Object.fromEntries(own?.Tags?.map(({ Key, Value }) => [Key, Value]) ?? []);
    const tags = { Name: `drover-${pool.name}`, ...inherited, ...ec2.tags, ...ours };
    const Tags = Object.entries<string>(tags).map(([Key, Value]) => ({ Key, Value }));
    return { ResourceType: type, Tags };
  };
  const tagged: ResourceType[] = [
    "instance",
    "volume",
    "network-interface",
    ...(spot ? (["spot-instances-request"] as const) : []),
  ];
  return {
    ClientToken: randomUUID(),
    MinCount: 1,
    MaxCount: 1,
    ImageId: source.imageId,
    InstanceType: type as _InstanceType,
    KeyName: ec2.keyName,
    LaunchTemplate: ec2.launchTemplate
      ? {
          ...templateOf(ec2.launchTemplate),
          ...(templateVersion && { Version: String(templateVersion) }),
        }
      : undefined,
    // A template's protection would keep the pool from ever shrinking.
    DisableApiTermination: template?.DisableApiTermination ? false : undefined,
    DisableApiStop: template?.DisableApiStop ? false : undefined,
    IamInstanceProfile: ec2.instanceProfile
      ? { [ec2.instanceProfile.startsWith("arn:") ? "Arn" : "Name"]: ec2.instanceProfile }
      : undefined,
    UserData: userData === undefined ? undefined : base64(userData),
    TagSpecifications: tagged.map(tagsOf),
    BlockDeviceMappings: volumesOf(ec2, source.image, template),
    MetadataOptions: metadataOptionsOf(template),
    // With this, the dead-man timer's power-off terminates the instance and ends its cost.
    InstanceInitiatedShutdownBehavior: "terminate",
    InstanceMarketOptions: marketOf(spot, template),
    ...networkOf(ec2, subnet, template),
  };
}

/** The template's options stay, except that a token is always required. */
function metadataOptionsOf(
  template: LaunchSource["template"],
): RunInstancesRequest["MetadataOptions"] {
  const { State: _, ...own } = template?.MetadataOptions ?? {};
  return { HttpPutResponseHopLimit: 1, ...own, HttpTokens: "required" };
}

/** Reads `name`, `lt-…`, or either with `:version`. */
export function templateOf(text: string): LaunchTemplateSpecification & { Version: string } {
  const [template = "", Version = "$Default"] = text.split(":");
  return {
    [template.startsWith("lt-") ? "LaunchTemplateId" : "LaunchTemplateName"]: template,
    Version,
  };
}

/**
 * A template can ask for spot too. Its request must not be persistent, or EC2 would replace each
 * terminated instance.
 */
function marketOf(
  spot: boolean,
  template: LaunchSource["template"],
): RunInstancesRequest["InstanceMarketOptions"] {
  const { MarketType, SpotOptions } = template?.InstanceMarketOptions ?? {};
  if (!spot && MarketType !== "spot") return undefined;
  return {
    MarketType: "spot",
    SpotOptions: {
      MaxPrice: SpotOptions?.MaxPrice,
      SpotInstanceType: "one-time",
      InstanceInterruptionBehavior: "terminate",
    },
  };
}

function base64(text: string): string {
  return Buffer.from(text).toString("base64");
}
