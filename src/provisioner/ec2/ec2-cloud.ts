import type { Instance as Ec2Instance, RunInstancesRequest } from "@aws-sdk/client-ec2";
import { type Cloud, CloudError, classOf, type Instance, type Order, type Placement } from "../cloud.ts";
import type { Pool } from "../pool.ts";
import { Blueprints } from "./blueprints.ts";
import { type Ec2Client, ec2Client, present } from "./client.ts";
import { launchRequest, Tag } from "./launch-request.ts";

const RECLAIMED = /^(marked-for-(termination|stop)|instance-(terminated|stopped)-)/;
/** Heavy polling of spot requests is throttled, and the warning comes two minutes ahead. */
const SPOT_POLL_MS = 10_000;

export class Ec2Cloud implements Cloud {
  readonly #call: Ec2Client;
  readonly #blueprints: Blueprints;
  #reclaimed = new Set<string | undefined>();
  #spotPolledAt = 0;

  constructor(region: string) {
    this.#call = ec2Client(region);
    this.#blueprints = new Blueprints(this.#call);
  }

  async list(fleet: string): Promise<Instance[]> {
    const Filters = [{ Name: `tag:${Tag.Fleet}`, Values: [fleet.replace(/[*?\\]/g, "\\$&")] }];
    const found: Ec2Instance[] = [];
    let NextToken: string | undefined;
    do {
      const page = await this.#call((api, options) =>
        api.describeInstances({ Filters, MaxResults: 1000, NextToken }, options),
      );
      found.push(...present(page.Reservations).flatMap(({ Instances = [] }) => Instances));
      NextToken = page.NextToken;
    } while (NextToken);
    // Whatever is returned from here may be terminated, so the filter alone is not relied on.
    const ours = found.filter((instance) => tagOf(instance, Tag.Fleet) === fleet);
    await this.#pollSpotWarnings(ours);
    return [...new Map(ours.map((instance) => [instance.InstanceId, this.#read(instance)])).values()];
  }

  async prepare(fleet: string, pool: Pool, placement: Placement): Promise<Order> {
    const blueprint = await this.#blueprints.of(pool);
    try {
      const request = launchRequest(fleet, pool, placement, blueprint);
      return { token: present(request.ClientToken), request: { ...request } };
    } catch (error) {
      throw new CloudError("config", (error as Error).message);
    }
  }

  async launch({ request }: Order): Promise<Instance> {
    const input = request as unknown as RunInstancesRequest;
    const { Instances } = await this.#call((api, options) => api.runInstances(input, options));
    return this.#read({ ...present(Instances?.[0]), Tags: input.TagSpecifications?.[0]?.Tags });
  }

  async terminate(id: string): Promise<void> {
    present(
      (await this.#call((api, options) => api.terminateInstances({ InstanceIds: [id] }, options))).TerminatingInstances,
    );
  }

  async stop(id: string): Promise<void> {
    await this.#call((api, options) => api.stopInstances({ InstanceIds: [id] }, options));
  }

  async start(id: string): Promise<void> {
    await this.#call((api, options) => api.startInstances({ InstanceIds: [id] }, options));
  }

  /** Only Nitro instances have the latest output. On others it lags by minutes. */
  async consoleOutput(InstanceId: string): Promise<string> {
    const get = (Latest?: true): Promise<{ Output?: string }> =>
      this.#call((api, options) => api.getConsoleOutput({ InstanceId, Latest }, options));
    const { Output = "" } = await get(true).catch((error) =>
      classOf(error) === "config" ? get() : Promise.reject(error),
    );
    return Buffer.from(Output, "base64").toString();
  }

  async hideUserData(InstanceId: string): Promise<void> {
    await this.#call((api, options) =>
      api.modifyInstanceMetadataOptions({ InstanceId, HttpEndpoint: "disabled" }, options),
    );
  }

  /** The warning is a courtesy. Without it, a reclaim shows as a lost instance. */
  async #pollSpotWarnings(instances: readonly Ec2Instance[]): Promise<void> {
    const ids = instances.flatMap(
      ({ State, SpotInstanceRequestId }) => (State?.Name === "running" && SpotInstanceRequestId) || [],
    );
    if (ids.length === 0 || Date.now() - this.#spotPolledAt < SPOT_POLL_MS) return;
    this.#spotPolledAt = Date.now();
    const reply = await this.#call((api, options) =>
      api.describeSpotInstanceRequests({ SpotInstanceRequestIds: ids }, options),
    ).catch(() => undefined);
    const warned = reply?.SpotInstanceRequests?.filter(({ Status }) => RECLAIMED.test(Status?.Code ?? ""));
    if (warned) this.#reclaimed = new Set(warned.map(({ InstanceId }) => InstanceId));
  }

  #read(instance: Ec2Instance): Instance {
    const id = present(instance.InstanceId);
    const { Code, Message } = instance.StateReason ?? {};
    return {
      id,
      token: instance.ClientToken || id,
      pool: tagOf(instance, Tag.Pool) ?? "",
      state: instance.State?.Name ?? "pending",
      stateReason: Code && Message && !Message.includes(Code) ? `${Code}: ${Message}` : Message || Code,
      type: instance.InstanceType ?? "",
      launchedAt: instance.LaunchTime?.getTime() ?? Date.now(),
      publicAddress: instance.PublicIpAddress || undefined,
      privateAddress: instance.PrivateIpAddress || undefined,
      privateName: instance.PrivateDnsName || undefined,
      spot: instance.InstanceLifecycle === "spot",
      reclaimed: this.#reclaimed.has(id),
      hostKey: tagOf(instance, Tag.HostKey),
    };
  }
}

function tagOf({ Tags = [] }: Ec2Instance, key: string): string | undefined {
  return Tags.find(({ Key }) => Key === key)?.Value;
}
