import type { _InstanceType, SpotPrice as Ec2SpotPrice } from "@aws-sdk/client-ec2";
import type { SpotPrice } from "../cloud.ts";
import { type Ec2Client, present } from "./client.ts";

/** The price of each type for Linux in each zone at the time `now`. */
export async function describeSpotPrices(
  call: Ec2Client,
  types: readonly string[],
  now: number,
): Promise<SpotPrice[]> {
  // The history includes the last change before its start, which is the price in force.
  const request = {
    InstanceTypes: [...types] as _InstanceType[],
    ProductDescriptions: ["Linux/UNIX"],
    StartTime: new Date(now),
  };
  const changes: Ec2SpotPrice[] = [];
  let NextToken: string | undefined;
  do {
    const page = await call((api, options) =>
      api.describeSpotPriceHistory({ ...request, NextToken }, options),
    );
    changes.push(...present(page.SpotPriceHistory));
    NextToken = page.NextToken;
  } while (NextToken);

  changes.sort((a, b) => Number(a.Timestamp) - Number(b.Timestamp));
  const latest = new Map<string, SpotPrice>();
  for (const { InstanceType: type, AvailabilityZone: zone, SpotPrice: text } of changes) {
    const price = Number(text);
    if (type && zone && price > 0) latest.set(`${type} ${zone}`, { type, zone, price });
  }
  return [...latest.values()];
}

/** The zone of each subnet that exists. */
export async function describeZones(
  call: Ec2Client,
  subnets: readonly string[],
): Promise<Map<string, string>> {
  // Asked for by id, one subnet that is gone would fail the whole call.
  const Filters = [{ Name: "subnet-id", Values: [...subnets] }];
  const { Subnets } = await call((api, options) => api.describeSubnets({ Filters }, options));
  return new Map(
    present(Subnets).map((subnet) => [present(subnet.SubnetId), present(subnet.AvailabilityZone)]),
  );
}
