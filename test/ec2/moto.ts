import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer, request as httpRequest } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { EC2 } from "@aws-sdk/client-ec2";
import { MOTO } from "../farm/forge.ts";
import { freePort, Process, until } from "../farm/process.ts";
import { generateKey } from "../farm/ssh-builder.ts";
import { Region } from "./region.ts";

const ARCHITECTURE = process.arch === "arm64" ? "arm64" : "x86_64";
const NIXOS_ACCOUNT = "427812963091";
export const INSTANCE_TYPE = process.arch === "arm64" ? "c7g.large" : "c7i.large";

/** The newest image has NixOS's name and a stranger for its owner. */
export const IMAGES = { old: "ami-00000001", nixos: "ami-00000002", stranger: "ami-00000003" };
const STRANGER_ACCOUNT = "111122223333";

const imageRecords = Object.values(IMAGES).map((id, index) => ({
  ami_id: id,
  name: `nixos/26.05.${index}-linux`,
  owner_id: id === IMAGES.stranger ? STRANGER_ACCOUNT : NIXOS_ACCOUNT,
  creation_date: `2026-0${index + 1}-01T00:00:00.000Z`,
  architecture: ARCHITECTURE,
  public: true,
  virtualization_type: "hvm",
  root_device_type: "ebs",
  root_device_name: "/dev/xvda",
}));

/** The replies of a fresh account to calls that moto lacks. */
const UNIMPLEMENTED = {
  GetEbsDefaultKmsKeyId: {
    status: 200,
    body: "<GetEbsDefaultKmsKeyIdResponse><kmsKeyId>alias/aws/ebs</kmsKeyId></GetEbsDefaultKmsKeyIdResponse>",
  },
};

/** Owns one process of moto, an imitation of AWS that others wrote, on loopback. */
export class Moto {
  /** What the tests' own clients sign with. moto takes any key until it enforces IAM. */
  credentials = { accessKeyId: "dummy", secretAccessKey: "dummy-secret" };
  #networks = 0;

  static async start() {
    const moto = new Moto();
    moto.dir = mkdtempSync(join(tmpdir(), "drover-moto-"));
    writeFileSync(join(moto.dir, "images.json"), JSON.stringify(imageRecords));
    const port = await freePort();
    moto.url = `http://127.0.0.1:${port}`;
    moto.server = new Process(MOTO, ["--host", "127.0.0.1", "--port", String(port)], {
      env: {
        HOME: moto.dir,
        AWS_EC2_METADATA_DISABLED: "true",
        MOTO_AMIS_PATH: join(moto.dir, "images.json"),
        MOTO_ENABLE_AMI_VALIDATION: "true",
        MOTO_EC2_ENABLE_INSTANCE_TYPE_VALIDATION: "true",
      },
    });
    try {
      await moto.server.says(/Running on/);
      // moto loads EC2 on the first call, which can take longer than Drover waits for a reply.
      await moto.ec2.describeVpcs({});
    } catch (error) {
      await moto.close();
      throw error;
    }
    return moto;
  }

  get clientOptions() {
    return { endpoint: this.url, region: "us-east-1", credentials: this.credentials };
  }

  get ec2() {
    return new EC2(this.clientOptions);
  }

  /**
   * From now on moto checks each request's signature and policy. Returns the environment of a user
   * who has only the given policy. The tests' own clients may still do anything.
   */
  async enforcePolicy(PolicyArn) {
    const createUser = async (UserName, arn) => {
      await this.#iam("CreateUser", { UserName });
      await this.#iam("AttachUserPolicy", { UserName, PolicyArn: arn });
      const field = await this.#iam("CreateAccessKey", { UserName });
      return { accessKeyId: field("AccessKeyId"), secretAccessKey: field("SecretAccessKey") };
    };
    const Statement = [{ Effect: "Allow", Action: "*", Resource: "*" }];
    const PolicyDocument = JSON.stringify({ Version: "2012-10-17", Statement });
    const everything = await this.#iam("CreatePolicy", { PolicyName: "all", PolicyDocument });
    this.credentials = await createUser("tests", everything("Arn"));
    const { accessKeyId, secretAccessKey } = await createUser("scheduler", PolicyArn);
    // The body is the number of requests that moto still lets pass unchecked.
    await fetch(`${this.url}/moto-api/reset-auth`, { method: "POST", body: "0" });
    return { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey };
  }

  /**
   * Calls IAM, whose SDK is no dependency, and returns a function that reads the reply's fields.
   */
  async #iam(Action, parameters) {
    const reply = await fetch(this.url, {
      method: "POST",
      // moto tells the service by the scope of the signature.
      headers: { authorization: "AWS4-HMAC-SHA256 Credential=dummy/0/us-east-1/iam/aws4_request" },
      body: new URLSearchParams({ Action, Version: "2010-05-08", ...parameters }),
    });
    const xml = await reply.text();
    if (!reply.ok) throw new Error(`moto refused ${Action}: ${xml}`);
    return (name) => new RegExp(`<${name}>(.*?)</`).exec(xml)[1];
  }

  /** Makes a VPC with one subnet, whose private addresses are all on loopback. */
  async createSubnet() {
    const CidrBlock = `127.78.${++this.#networks}.0/24`;
    const { VpcId } = (await this.ec2.createVpc({ CidrBlock })).Vpc;
    const zone = { AvailabilityZone: "us-east-1a" };
    return (await this.ec2.createSubnet({ VpcId, CidrBlock, ...zone })).Subnet;
  }

  async close() {
    await this.server.destroy();
    rmSync(this.dir, { recursive: true, force: true });
  }
}

/**
 * One test's subnet in moto, whose running instances are real builders. Drover reaches moto through
 * a proxy, which records each call and starts or ends builders to match.
 *
 * The proxy corrects moto in one point. AWS documents that a launch with a repeated client token
 * starts no second instance, and moto starts one. So the proxy repeats moto's first reply.
 */
export class MotoSubnet {
  /** The parameters of every EC2 request, with the code of its error. */
  requests = [];
  /** Returns true for a request that moto carries out, but whose reply never arrives. */
  withholdReply = () => false;
  #following = Promise.resolve();
  #launchesByToken = new Map();

  static async start(lab, moto) {
    const subnet = new MotoSubnet();
    const { SubnetId: id, VpcId: vpc } = await moto.createSubnet();
    // The region supplies only the builders. Its own server gets no request.
    Object.assign(subnet, { moto, id, vpc, region: await Region.start(lab) });
    subnet.region.hostKeyFile = generateKey(join(lab.dir, "host-key"));
    subnet.hostKey = readFileSync(`${subnet.region.hostKeyFile}.pub`, "base64");
    const proxy = createServer((request, response) =>
      subnet.#forward(request, response).catch(() => response.destroy()),
    );
    await once(proxy.listen(0, "127.0.0.1"), "listening");
    lab.defer(() => {
      proxy.close().closeAllConnections();
      return subnet.#following;
    });
    const url = `http://127.0.0.1:${proxy.address().port}`;
    Object.assign(lab.places, { AWS_ENDPOINT_URL: url, AWS_ENDPOINT_URL_EC2: url });
    return subnet;
  }

  /**
   * As `Region.config`. moto's console shows no host key, so the key is pinned. Its public
   * addresses are real ones, so a pool must always use the private address.
   */
  config(pool = {}, ec2 = {}) {
    const defaults = { hostKey: this.hostKey, instanceTypes: [INSTANCE_TYPE] };
    const network = { address: "private", subnets: [this.id] };
    return this.region.config(pool, { ...defaults, ...ec2, ...network }, { fleet: this.id });
  }

  calls(action) {
    return this.requests.filter(({ Action }) => Action === action);
  }

  /** What moto says of the subnet's instances, oldest first. */
  async instances() {
    const { Reservations } = await this.moto.ec2.describeInstances({});
    return Reservations.flatMap(({ Instances }) => Instances).filter(
      ({ SubnetId }) => SubnetId === this.id,
    );
  }

  /** The calls that moto refused. A dry run that passes is no refusal. */
  get refused() {
    return this.requests.filter(({ error }) => error && error !== "DryRunOperation");
  }

  /** Waits for the instances to be in these states, oldest first. */
  reaches(...states) {
    return until(
      () => `${states} instead of ${this.region.states}`,
      () => this.region.states.join() === states.join(),
    );
  }

  /** Starts and ends builders to match moto. */
  #follow() {
    this.#following = this.#following.then(async () => {
      for (const instance of await this.instances()) await this.#mirror(instance);
    });
    return this.#following;
  }

  async #mirror({ InstanceId: id, State, PrivateIpAddress: address, Tags = [] }) {
    const { model } = this.region;
    let instance = model.instances.find((known) => known.id === id);
    if (instance?.state === State.Name) return;
    if (!instance) {
      const query = { InstanceId: id, Attribute: "userData" };
      const { UserData } = await this.moto.ec2.describeInstanceAttribute(query);
      const userData = Buffer.from(UserData?.Value ?? "", "base64").toString();
      const tags = Object.fromEntries(Tags.map(({ Key, Value }) => [Key, Value]));
      instance = { id, address, tags, userData };
      model.instances.push(instance);
    }
    instance.state = State.Name;
    model.onState(instance);
  }

  async #forward(request, response) {
    const body = await buffer(request);
    const isEc2 = request.headers.authorization?.includes("/ec2/");
    const query = isEc2 ? Object.fromEntries(new URLSearchParams(body.toString())) : {};
    const known = UNIMPLEMENTED[query.Action] ?? this.#launchesByToken.get(query.ClientToken);
    const reply = known ?? (await this.#ask(request, body));
    if (isEc2) {
      this.requests.push(query);
      if (reply.status >= 400) query.error = /<Code>(.*?)</.exec(reply.body)?.[1] ?? "unknown";
      else if (query.ClientToken) this.#launchesByToken.set(query.ClientToken, reply);
      if (/^(Run|Start|Stop|Terminate)Instances$/.test(query.Action)) await this.#follow();
      if (this.withholdReply(query)) return;
    }
    response.writeHead(reply.status, reply.headers).end(reply.body);
  }

  async #ask({ method, url, headers }, body) {
    const request = httpRequest(this.moto.url, { method, path: url, headers }).end(body);
    const [reply] = await once(request, "response");
    return { status: reply.statusCode, headers: reply.headers, body: await buffer(reply) };
  }
}
