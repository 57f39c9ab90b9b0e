import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { Ec2Error } from "./model.ts";
import { IMAGES, INSTANCE_TYPES, SECURITY_GROUPS } from "./resources.ts";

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

/** The entries with the given ids, or all if none is given. One unknown id fails them all. */
function select(table, ids, errorCode) {
  if (items(ids).some((id) => !(id in table))) throw new Ec2Error(errorCode);
  return Object.entries(table).filter(([id]) => !ids || items(ids).includes(id));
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
  zone,
}) {
  return {
    instanceId: id,
    instanceType: type,
    imageId: image,
    placement: zone && { availabilityZone: zone },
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
  /** The ids of the keys that have signed them. */
  accessKeys = new Set();
  /** How many instances a page of a listing has. */
  pageSize = 2;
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
  images = IMAGES;
  instanceTypes = { ...INSTANCE_TYPES };
  securityGroups = { ...SECURITY_GROUPS };
  /** Public-key lines by name. */
  keyPairs = {};
  /** States by id. */
  snapshots = {};
  /**
   * Set to the only actions that IAM allows. Those that name an instance then need it to have a
   * fleet's tag, as in the documented policy.
   */
  policy = undefined;
  /** Set to carry out dry runs, as some imitations of EC2 do. */
  ignoreDryRun = false;

  constructor(model) {
    this.model = model;
    this.server = createServer(async (request, response) =>
      this.#serve(parseQuery(await text(request)), response, request.headers),
    );
  }

  async start() {
    await once(this.server.listen(0, "127.0.0.1"), "listening");
    this.url = `http://127.0.0.1:${this.server.address().port}`;
    return this;
  }

  /** Points the AWS SDK at this server, and at no real credentials. */
  get env() {
    return {
      AWS_ENDPOINT_URL: this.url,
      AWS_ENDPOINT_URL_EC2: this.url,
      AWS_REGION: "us-east-1",
      AWS_PROFILE: undefined,
      AWS_ACCESS_KEY_ID: "dummy",
      AWS_SECRET_ACCESS_KEY: "dummy-secret",
      AWS_EC2_METADATA_DISABLED: "true",
      AWS_CONFIG_FILE: "/dev/null",
      AWS_SHARED_CREDENTIALS_FILE: "/dev/null",
    };
  }

  close() {
    this.server.close().closeAllConnections();
  }

  calls(action) {
    return this.requests.filter(({ Action }) => Action === action);
  }

  #serve(query, response, { authorization }) {
    const { Action } = query;
    this.accessKeys.add(/Credential=([^/]*)/.exec(authorization)?.[1]);
    const fault = this.spoil(query);
    this.requests.push(query);
    if (fault === "html") return response.end("<html></html>");
    try {
      if (fault && fault !== "lose-reply" && fault !== "stall")
        throw new Ec2Error(fault, { RequestLimitExceeded: 503, InternalError: 500 }[fault]);
      if (!this[Action]) throw new Ec2Error("InvalidAction");
      if (!this.#allows(query)) throw new Ec2Error("UnauthorizedOperation", 403);
      if (query.DryRun === "true" && !this.ignoreDryRun) throw new Ec2Error("DryRunOperation", 412);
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

  #allows({ Action, InstanceId = {} }) {
    if (!this.policy) return true;
    const isTagged = (id) =>
      this.model.instances.some((instance) => instance.id === id && instance.tags["drover:fleet"]);
    const ids = typeof InstanceId === "string" ? [InstanceId] : items(InstanceId);
    return this.policy.includes(Action) && ids.every(isTagged);
  }

  RunInstances(query) {
    const tags = items(
      items(query.TagSpecification).find(({ ResourceType }) => ResourceType === "instance")?.Tag,
    );
    const hasInterfaces =
      query.NetworkInterface || (query.LaunchTemplate && this.template.networkInterfaceSet);
    const template = query.LaunchTemplate ? this.template : {};
    const hasGroups =
      query.SecurityGroupId || template.securityGroupIdSet || template.securityGroupSet;
    const interfaces = items(query.NetworkInterface);
    const volumes = items(query.BlockDeviceMapping).flatMap(({ Ebs }) => Ebs ?? []);
    const refused = [
      hasInterfaces && (query.SubnetId || hasGroups),
      template.securityGroupSet && query.SubnetId,
      interfaces.length > 1 && interfaces.some((each) => each.AssociatePublicIpAddress === "true"),
      template.instanceRequirements,
      volumes.some(({ KmsKeyId, Encrypted }) => KmsKeyId && Encrypted !== "true"),
      volumes.some(({ Throughput, VolumeType }) => Throughput && VolumeType !== "gp3"),
    ];
    if (refused.some(Boolean)) throw new Ec2Error("InvalidParameterCombination");
    const image = this.images.find(({ imageId }) => imageId === query.ImageId);
    const root = items(query.BlockDeviceMapping).find(
      ({ DeviceName }) => DeviceName === image?.rootDeviceName,
    );
    if (root?.Ebs.VolumeSize < image?.blockDeviceMapping[0].ebs.volumeSize)
      throw new Ec2Error("InvalidBlockDeviceMapping");
    const subnet = query.SubnetId ?? query.NetworkInterface?.[1].SubnetId;
    const instance = this.model.run({
      role: query.LaunchTemplate && this.template.iamInstanceProfile?.arn,
      token: query.ClientToken,
      type: query.InstanceType,
      subnet,
      zone: this.subnets[subnet]?.zone,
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
      reservationSet: [{ instancesSet: rest.slice(0, this.pageSize).map(instanceItem) }],
      nextToken: rest.length > this.pageSize ? Number(NextToken) + this.pageSize : undefined,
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
    const wanted = ({ imageId, name, imageOwnerId, architecture }) =>
      passes(Filter, { name, architecture }) &&
      (!Owner || Owner[1] === imageOwnerId) &&
      (!ImageId || ImageId[1] === imageId);
    return { imagesSet: this.images.filter(wanted) };
  }

  DescribeInstanceTypes({ InstanceType }) {
    const types = select(this.instanceTypes, InstanceType, "InvalidInstanceType");
    return {
      instanceTypeSet: types.map(([instanceType, { architecture, nvme, features }]) => ({
        instanceType,
        bareMetal: instanceType.includes(".metal"),
        processorInfo: { supportedArchitectures: [architecture], supportedFeatures: features },
        instanceStorageInfo: nvme && { nvmeSupport: "required" },
      })),
    };
  }

  DescribeInstanceTypeOfferings({ Filter, NextToken = 0 }) {
    const rest = Object.entries(this.instanceTypes)
      .filter(([type]) => passes(Filter, { "instance-type": type }))
      .flatMap(([instanceType, { zones }]) => zones.map((location) => ({ instanceType, location })))
      .slice(Number(NextToken));
    return {
      instanceTypeOfferingSet: rest.slice(0, 1),
      nextToken: rest.length > 1 ? Number(NextToken) + 1 : undefined,
    };
  }

  DescribeSecurityGroups({ GroupId, Filter }) {
    return {
      securityGroupInfo: select(this.securityGroups, GroupId, "InvalidGroup.NotFound")
        .map(([groupId, group]) => ({ groupId, vpcId: "vpc-default", ...group }))
        .filter(({ groupName, vpcId }) =>
          passes(Filter, { "group-name": groupName, "vpc-id": vpcId }),
        ),
    };
  }

  DescribeKeyPairs({ KeyName, IncludePublicKey }) {
    return {
      keySet: select(this.keyPairs, KeyName, "InvalidKeyPair.NotFound").map(([keyName, line]) => ({
        keyName,
        publicKey: IncludePublicKey === "true" ? line : undefined,
      })),
    };
  }

  DescribeSnapshots({ SnapshotId }) {
    const snapshots = select(this.snapshots, SnapshotId, "InvalidSnapshot.NotFound");
    return { snapshotSet: snapshots.map(([snapshotId, status]) => ({ snapshotId, status })) };
  }

  DescribeSubnets({ SubnetId, Filter }) {
    const subnetSet = select(this.subnets, SubnetId, "InvalidSubnetID.NotFound")
      .map(([subnetId, { zone, vpcId = "vpc-default", ...rest }]) => ({
        subnetId,
        availabilityZone: zone,
        vpcId,
        defaultForAz: vpcId === "vpc-default",
        ...rest,
      }))
      .filter(({ subnetId, defaultForAz }) =>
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
    const asked = items(SpotInstanceRequestId ?? Filter?.[1].Value);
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
