import type * as Sdk from "@aws-sdk/client-ec2";
import type { Clock } from "../../time/index.ts";
import {
  type Cloud,
  CloudError,
  classOf,
  type Instance,
  type LaunchOrder,
  type Placement,
  type SpotPrice,
} from "../cloud.ts";
import type { Pool } from "../pool.ts";
import { batched } from "./batches.ts";
import { type Ec2Account, type Ec2Client, ec2Client, pagesOf, present } from "./client.ts";
import { expiryWarning } from "./image.ts";
import { launchRequest, Tag } from "./launch-request.ts";
import { LaunchSourceCache } from "./launch-source-cache.ts";
import { SpotWarnings } from "./spot-warnings.ts";

/** EC2 accepts a launch whose key it may not use, and ends the instance with one of these. */
const KMS_FAILURE = /^Client\.(InternalError|InvalidKMSKey)/;
const KMS_REMEDY =
  "EC2 probably may not use the KMS key of a volume. Make sure that the key is enabled, and that " +
  "the IAM policy has the KMS permissions from the manual";

/** Owns the SDK client and the caches for one region of EC2. Several fleets may share it. */
export class Ec2Cloud implements Cloud {
  readonly #call: Ec2Client;
  readonly #launchSources: LaunchSourceCache;
  readonly #spotWarnings = new Map<string, SpotWarnings>();

  constructor(
    readonly account: Ec2Account,
    readonly clock: Clock,
  ) {
    this.#call = ec2Client(account);
    this.#launchSources = new LaunchSourceCache(this.#call, clock);
  }

  async list(fleet: string): Promise<Instance[]> {
    const Filters = [{ Name: `tag:${Tag.Fleet}`, Values: [fleet.replace(/[*?\\]/g, "\\$&")] }];
    const found: Sdk.Instance[] = [];
    for await (const page of pagesOf(this.#call, "DescribeInstances", {
      Filters,
      MaxResults: 1000,
    }))
      found.push(...present(page.Reservations).flatMap(({ Instances = [] }) => Instances));
    // Whatever is returned from here may be terminated, so the filter alone is not relied on.
    const ours = found.filter((instance) => tagOf(instance, Tag.Fleet) === fleet);
    const warnings = this.#spotWarnings.get(fleet) ?? new SpotWarnings(this.#call);
    this.#spotWarnings.set(fleet, warnings);
    await warnings.poll(ours, this.clock.now());
    const unique = new Map(ours.map((instance) => [instance.InstanceId, instance]));
    return [...unique].map(([id, instance]) =>
      readInstance(instance, warnings.has(id), this.clock.now()),
    );
  }

  async prepare(fleet: string, pool: Pool, placement: Placement): Promise<LaunchOrder> {
    const source = await this.#launchSources.of(pool);
    try {
      const request = launchRequest(fleet, pool, placement, source);
      return { token: present(request.ClientToken), request: { ...request } };
    } catch (error) {
      throw new CloudError("config", (error as Error).message);
    }
  }

  async imageWarning(pool: Pool): Promise<string | undefined> {
    const { image, imageId } = await this.#launchSources.of(pool);
    if (!image && imageId?.startsWith("ami-"))
      return `the image ${imageId} is not available. Set ec2.image to another.`;
    return expiryWarning(pool, image, this.clock.now());
  }

  async launch({ request }: LaunchOrder): Promise<Instance> {
    const input = request as unknown as Sdk.RunInstancesRequest;
    const { Instances } = await this.#call("RunInstances", input);
    return readInstance(
      { ...present(Instances?.[0]), Tags: input.TagSpecifications?.[0]?.Tags },
      false,
      this.clock.now(),
    );
  }

  readonly terminate = batched(async (InstanceIds) => {
    const reply = await this.#call("TerminateInstances", { InstanceIds });
    present(reply.TerminatingInstances);
  });

  readonly stop = batched((InstanceIds) => this.#call("StopInstances", { InstanceIds }));

  async start(id: string): Promise<void> {
    await this.#call("StartInstances", { InstanceIds: [id] });
  }

  async spotPrices(types: readonly string[]): Promise<SpotPrice[]> {
    // The history includes the last change before its start, which is the price in force.
    const request = {
      InstanceTypes: [...types] as Sdk._InstanceType[],
      ProductDescriptions: ["Linux/UNIX"],
      StartTime: new Date(this.clock.now()),
    };
    const changes: Sdk.SpotPrice[] = [];
    for await (const page of pagesOf(this.#call, "DescribeSpotPriceHistory", request))
      changes.push(...present(page.SpotPriceHistory));

    changes.sort((a, b) => Number(a.Timestamp) - Number(b.Timestamp));
    const latest = new Map<string, SpotPrice>();
    for (const { InstanceType: type, AvailabilityZone: zone, SpotPrice: text } of changes) {
      const price = Number(text);
      if (type && zone && price > 0) latest.set(`${type} ${zone}`, { type, zone, price });
    }
    return [...latest.values()];
  }

  async zonesOf(ids: readonly string[]): Promise<Map<string, string>> {
    // Asked for by id, one subnet that is gone would fail the whole call.
    const Filters = [{ Name: "subnet-id", Values: [...ids] }];
    const subnets = present((await this.#call("DescribeSubnets", { Filters })).Subnets);
    return new Map(subnets.map((each) => [present(each.SubnetId), present(each.AvailabilityZone)]));
  }

  /** Only Nitro instances have the latest output. On others it lags by minutes. */
  async consoleOutput(InstanceId: string): Promise<string> {
    const get = (Latest?: true): Promise<{ Output?: string }> =>
      this.#call("GetConsoleOutput", { InstanceId, Latest });
    const { Output = "" } = await get(true).catch((error) =>
      classOf(error) === "config" ? get() : Promise.reject(error),
    );
    return Buffer.from(Output, "base64").toString();
  }

  async hideUserData(InstanceId: string): Promise<void> {
    await this.#call("ModifyInstanceMetadataOptions", { InstanceId, HttpEndpoint: "disabled" });
  }
}

function readInstance(instance: Sdk.Instance, reclaimed: boolean, now: number): Instance {
  const id = present(instance.InstanceId);
  const { Code, Message } = instance.StateReason ?? {};
  const reason =
    Code && Message && !Message.includes(Code) ? `${Code}: ${Message}` : Message || Code;
  return {
    id,
    token: instance.ClientToken || id,
    pool: tagOf(instance, Tag.Pool) ?? "",
    state: instance.State?.Name ?? "pending",
    stateReason: reason && KMS_FAILURE.test(reason) ? `${reason}. ${KMS_REMEDY}` : reason,
    type: instance.InstanceType ?? "",
    image: instance.ImageId,
    subnet: instance.SubnetId,
    zone: instance.Placement?.AvailabilityZone,
    launchedAt: instance.LaunchTime?.getTime() ?? now,
    endedAt: endOf(instance),
    publicAddress: instance.PublicIpAddress || undefined,
    privateAddress: instance.PrivateIpAddress || undefined,
    privateName: instance.PrivateDnsName || undefined,
    spot: instance.InstanceLifecycle === "spot",
    reclaimed,
    hostKey: tagOf(instance, Tag.HostKey),
    hasRole: instance.IamInstanceProfile !== undefined,
    metadata: metadataOf(instance),
  };
}

/** EC2 gives the time only in a text such as "User initiated (2026-03-01 14:39:15 GMT)". */
function endOf({ State, StateTransitionReason = "" }: Sdk.Instance): number | undefined {
  if (State?.Name === "pending" || State?.Name === "running") return undefined;
  const [, day, time] = /\((\S+) (\S+) (?:GMT|UTC)\)/.exec(StateTransitionReason) ?? [];
  return Date.parse(`${day}T${time}Z`) || undefined;
}

function metadataOf({ MetadataOptions }: Sdk.Instance): Instance["metadata"] {
  if (MetadataOptions?.HttpEndpoint !== "disabled") return MetadataOptions?.HttpEndpoint;
  return MetadataOptions.State === "pending" ? "disabling" : "disabled";
}

function tagOf({ Tags = [] }: Sdk.Instance, key: string): string | undefined {
  return Tags.find(({ Key }) => Key === key)?.Value;
}
