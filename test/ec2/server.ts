import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { Ec2Error } from "./model.ts";

const IMAGES = [
  {
    imageId: "ami-old",
    name: "nixos/26.05.1-x86_64-linux",
    creationDate: "2026-06-01T00:00:00Z",
    imageOwnerId: "427812963091",
  },
  {
    imageId: "ami-new",
    name: "nixos/26.05.2-x86_64-linux",
    creationDate: "2026-07-01T00:00:00Z",
    imageOwnerId: "427812963091",
  },
  {
    imageId: "ami-forged",
    name: "nixos/26.05.3-x86_64-linux",
    creationDate: "2026-08-01T00:00:00Z",
    imageOwnerId: "666",
  },
];

function xml(value) {
  if (Array.isArray(value)) return value.map((item) => `<item>${xml(item)}</item>`).join("");
  if (typeof value !== "object")
    return String(value).replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);
  return Object.entries(value)
    .map(([name, field]) => (field === undefined ? "" : `<${name}>${xml(field)}</${name}>`))
    .join("");
}

/** Turns `Filter.1.Value.2=x` into nested objects. */
function parseQuery(body) {
  const root = {};
  for (const [key, value] of new URLSearchParams(body)) {
    const path = key.split(".");
    path
      .slice(0, -1)
      .reduce((at, name) => Object.assign(at, { [name]: at[name] ?? {} })[name], root)[
      path.at(-1)
    ] = value;
  }
  return root;
}

const items = (list) => Object.values(list ?? {});

/** Whether the fields pass each filter. A value may have the wildcards `*` and `?`. */
function passes(filters, fields) {
  return items(filters).every(({ Name, Value }) => {
    if (!(Name in fields)) throw new Ec2Error("InvalidParameterValue");
    return items(Value).some((value) => {
      const pattern = value.replace(
        /\W/g,
        (sign) => ({ "*": ".*", "?": "." })[sign] ?? `\\${sign}`,
      );
      return new RegExp(`^${pattern}$`).test(String(fields[Name]));
    });
  });
}

function instanceItem({
  id,
  type,
  state,
  address,
  launchedAt,
  token,
  spot,
  reason,
  tags,
  metadata,
  metadataState,
  role,
  image,
}) {
  return {
    instanceId: id,
    instanceType: type,
    imageId: image,
    instanceState: { name: state },
    ipAddress: address,
    launchTime: new Date(launchedAt).toISOString(),
    clientToken: token,
    instanceLifecycle: spot ? "spot" : undefined,
    spotInstanceRequestId: spot ? `sir-${id}` : undefined,
    metadataOptions: { httpEndpoint: metadata ?? "enabled", state: metadataState ?? "applied" },
    iamInstanceProfile: role && { arn: role },
    stateReason: reason && { code: reason, message: reason },
    tagSet: Object.entries(tags).map(([key, value]) => ({ key, value })),
  };
}

/** EC2's Query protocol on loopback, in front of a model. */
export class Ec2Server {
  /** Every request, with the code of its error. */
  requests = [];
  /** Returns an error code, "lose-reply", "stall" or "html" to spoil a request with. */
  spoil = () => undefined;
  /** Set to make the tag filter match everything. */
  ignoreFilters = false;
  templateUserData = "";
  /** More of the launch template's data, as XML elements. */
  template = {};
  /** The state in which a change of metadata options is left. */
  metadataState = "applied";
  /** The subnets that DescribeSubnets knows, by id. A launch may name any subnet. */
  subnets = {
    "subnet-a": { zone: "us-east-1a" },
    "subnet-b": { zone: "us-east-1b" },
    "subnet-c": { zone: "us-east-1c" },
  };
  /** US dollars an hour by type and zone, as in `{ "c7i.large": { "us-east-1a": 0.03 } }`. */
  spotPrices = {};

  constructor(model) {
    this.model = model;
    this.server = createServer(async (request, response) =>
      this.#serve(parseQuery(await text(request)), response),
    );
  }

  async start() {
    await once(this.server.listen(0, "127.0.0.1"), "listening");
    this.url = `http://127.0.0.1:${this.server.address().port}`;
    return this;
  }

  close() {
    this.server.close().closeAllConnections();
  }

  calls(action) {
    return this.requests.filter(({ Action }) => Action === action);
  }

  #serve(query, response) {
    const { Action } = query;
    const fault = this.spoil(query);
    this.requests.push(query);
    if (fault === "html") return response.end("<html></html>");
    try {
      if (fault && fault !== "lose-reply" && fault !== "stall")
        throw new Ec2Error(fault, { RequestLimitExceeded: 503, InternalError: 500 }[fault]);
      if (!this[Action]) throw new Ec2Error("InvalidAction");
      const reply = xml({ [`${Action}Response`]: { requestId: "r", ...this[Action](query) } });
      if (fault === "lose-reply") response.destroy();
      else if (fault !== "stall")
        response.writeHead(200, { "content-type": "text/xml" }).end(reply);
    } catch (error) {
      if (!(error instanceof Ec2Error)) throw error;
      query.error = error.name;
      const body = {
        Response: {
          Errors: { Error: { Code: error.name, Message: error.message } },
          RequestID: "r",
        },
      };
      response
        .writeHead(error.$metadata.httpStatusCode, { "content-type": "text/xml" })
        .end(xml(body));
    }
  }

  RunInstances(query) {
    const tags = items(
      items(query.TagSpecification).find(({ ResourceType }) => ResourceType === "instance")?.Tag,
    );
    const hasInterfaces =
      query.NetworkInterface || (query.LaunchTemplate && this.template.networkInterfaceSet);
    if (hasInterfaces && (query.SubnetId || query.SecurityGroupId))
      throw new Ec2Error("InvalidParameterCombination");
    const instance = this.model.run({
      role: query.LaunchTemplate && this.template.iamInstanceProfile?.arn,
      token: query.ClientToken,
      type: query.InstanceType,
      subnet: query.SubnetId ?? query.NetworkInterface?.[1].SubnetId,
      spot: query.InstanceMarketOptions?.MarketType === "spot",
      image: query.ImageId,
      userData: Buffer.from(query.UserData ?? "", "base64").toString(),
      tags: Object.fromEntries(tags.map(({ Key, Value }) => [Key, Value])),
    });
    return { instancesSet: [instanceItem(instance)] };
  }

  /** The first page is empty, and the others are short. */
  DescribeInstances({ Filter, NextToken }) {
    if (!NextToken) return { reservationSet: [], nextToken: "0" };
    const matches = ({ tags }) =>
      this.ignoreFilters ||
      items(Filter).every(({ Name, Value }) => items(Value).includes(tags[Name.slice(4)]));
    const rest = this.model.describe().filter(matches).slice(Number(NextToken));
    return {
      reservationSet: [{ instancesSet: rest.slice(0, 2).map(instanceItem) }],
      nextToken: rest.length > 2 ? Number(NextToken) + 2 : undefined,
    };
  }

  TerminateInstances({ InstanceId }) {
    return this.#change("terminate", items(InstanceId));
  }

  StopInstances({ InstanceId }) {
    return this.#change("stop", items(InstanceId));
  }

  StartInstances({ InstanceId }) {
    return this.#change("start", items(InstanceId));
  }

  #change(verb, ids) {
    this.model[verb](ids);
    return { instancesSet: ids.map((instanceId) => ({ instanceId })) };
  }

  DescribeImages({ Owner, ImageId, Filter }) {
    const prefix =
      items(Filter)
        .find(({ Name }) => Name === "name")
        ?.Value[1].replace("*", "") ?? "";
    const wanted = ({ imageId, name, imageOwnerId }) =>
      name.startsWith(prefix) &&
      (!Owner || Owner[1] === imageOwnerId) &&
      (!ImageId || ImageId[1] === imageId);
    return {
      imagesSet: IMAGES.filter(wanted).map((image) => ({ ...image, rootDeviceName: "/dev/xvda" })),
    };
  }

  DescribeSubnets({ SubnetId, Filter }) {
    if (items(SubnetId).some((id) => !this.subnets[id]))
      throw new Ec2Error("InvalidSubnetID.NotFound");
    const subnetSet = Object.entries(this.subnets)
      .map(([subnetId, { zone, vpcId = "vpc-default", ...rest }]) => ({
        subnetId,
        availabilityZone: zone,
        vpcId,
        defaultForAz: vpcId === "vpc-default",
        ...rest,
      }))
      .filter(
        ({ subnetId, defaultForAz }) =>
          (!SubnetId || items(SubnetId).includes(subnetId)) &&
          passes(Filter, { "subnet-id": subnetId, "default-for-az": defaultForAz }),
      );
    return { subnetSet };
  }

  /** One current price for each type and zone, in short pages. The last page's token is empty. */
  DescribeSpotPriceHistory({ InstanceType, AvailabilityZone, ProductDescription, NextToken = 0 }) {
    const productDescription = "Linux/UNIX";
    const rest = Object.entries(this.spotPrices)
      .flatMap(([instanceType, zones]) =>
        Object.entries(zones).map(([availabilityZone, price]) => ({
          instanceType,
          availabilityZone,
          productDescription,
          spotPrice: price.toFixed(6),
          timestamp: new Date(this.model.now() - 60_000).toISOString(),
        })),
      )
      .filter(
        ({ instanceType, availabilityZone }) =>
          (!InstanceType || items(InstanceType).includes(instanceType)) &&
          (!AvailabilityZone || AvailabilityZone === availabilityZone) &&
          (!ProductDescription || items(ProductDescription).includes(productDescription)),
      )
      .slice(Number(NextToken));
    return {
      spotPriceHistorySet: rest.slice(0, 2),
      nextToken: rest.length > 2 ? Number(NextToken) + 2 : "",
    };
  }

  DescribeLaunchTemplateVersions() {
    const launchTemplateData = {
      imageId: "ami-old",
      userData: Buffer.from(this.templateUserData).toString("base64"),
    };
    return {
      launchTemplateVersionSet: [
        { versionNumber: 3, launchTemplateData: { ...launchTemplateData, ...this.template } },
      ],
    };
  }

  GetConsoleOutput({ InstanceId }) {
    return {
      output: Buffer.from(this.model.find([InstanceId])[0].console ?? "").toString("base64"),
    };
  }

  ModifyInstanceMetadataOptions({ InstanceId, HttpEndpoint }) {
    Object.assign(this.model.find([InstanceId])[0], {
      metadata: HttpEndpoint,
      metadataState: this.metadataState,
    });
    return {};
  }

  DescribeSpotInstanceRequests({ Filter, SpotInstanceRequestId }) {
    const asked = items(SpotInstanceRequestId ?? Filter[1].Value);
    const spot = this.model.instances.filter(
      ({ id, requestHidden }) => asked.includes(`sir-${id}`) && !requestHidden,
    );
    if (SpotInstanceRequestId && spot.length < asked.length)
      throw new Ec2Error("InvalidSpotInstanceRequestID.NotFound");
    return {
      spotInstanceRequestSet: spot.map(({ id, warned }) => ({
        instanceId: id,
        status: { code: warned ? "marked-for-termination" : "fulfilled" },
      })),
    };
  }
}
