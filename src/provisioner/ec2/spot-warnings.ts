import type { Instance as Ec2Instance } from "@aws-sdk/client-ec2";
import type { Ec2Client } from "./client.ts";

const RECLAIMED = /^(marked-for-(termination|stop)|instance-(terminated|stopped)-(?!by-user))/;
/**
 * Heavy polling of spot requests is throttled. This is just under the default time between two
 * listings.
 */
const POLL_MS = 9000;
/** EC2's limit for one call. */
const MAX_FILTER_VALUES = 200;

/** Owns the set of one fleet's spot instances that EC2 is about to reclaim. */
export class SpotWarnings {
  readonly #warned = new Set<string | undefined>();
  #polledAt = Number.NEGATIVE_INFINITY;

  constructor(readonly call: Ec2Client) {}

  has(instanceId: string | undefined): boolean {
    return this.#warned.has(instanceId);
  }

  /**
   * Takes the fleet's whole listing. It never rejects: if a warning is missed, the reclaim is still
   * handled, as a lost instance.
   */
  async poll(instances: readonly Ec2Instance[], now: number): Promise<void> {
    const listed = new Set(instances.map(({ InstanceId }) => InstanceId));
    for (const id of this.#warned) if (!listed.has(id)) this.#warned.delete(id);
    const requests = instances.flatMap(
      ({ State, SpotInstanceRequestId }) =>
        (State?.Name === "running" && SpotInstanceRequestId) || [],
    );
    if (requests.length === 0 || now - this.#polledAt < POLL_MS) return;
    this.#polledAt = now;
    for (let start = 0; start < requests.length; start += MAX_FILTER_VALUES) {
      // Asked for by id, one request that EC2 does not show yet would fail the whole call.
      const Values = requests.slice(start, start + MAX_FILTER_VALUES);
      const query = { Filters: [{ Name: "spot-instance-request-id", Values }] };
      const reply = await this.call("DescribeSpotInstanceRequests", query).catch(() => undefined);
      for (const { InstanceId, Status } of reply?.SpotInstanceRequests ?? [])
        if (RECLAIMED.test(Status?.Code ?? "")) this.#warned.add(InstanceId);
    }
  }
}
