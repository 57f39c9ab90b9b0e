import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { checkPools } from "../../src/provisioner/index.ts";
import { generateHostKey } from "../../src/ssh/index.ts";
import { systemClock } from "../../src/time/index.ts";
import { Ec2Model } from "../ec2/model.ts";
import { image, RELEASED_POLICY } from "../ec2/resources.ts";
import { Ec2Server } from "../ec2/server.ts";
import { poolWith } from "../ec2/simulation.ts";

const directory = mkdtempSync(join(tmpdir(), "drover-check-"));
const [key, otherKey] = [generateHostKey(), generateHostKey()];
const sshKey = join(directory, "key");
writeFileSync(sshKey, key.private, { mode: 0o600 });
afterAll(() => rmSync(directory, { recursive: true }));

let api: Ec2Server;

beforeEach(async () => {
  api = await new Ec2Server(new Ec2Model()).start();
  for (const [name, value] of Object.entries(api.env)) vi.stubEnv(name, value);
  api.images = [image("ami-1", "builder-1", "123456789012", 1, { architecture: "x86_64" })];
  api.keyPairs = { ours: key.public, theirs: otherKey.public };
  api.subnets["subnet-far"] = { zone: "us-east-1a", vpcId: "vpc-far" };
  api.snapshots = { "snap-ready": "completed", "snap-early": "pending" };
});

afterEach(() => {
  api.close();
  vi.unstubAllEnvs();
});

const base = poolWith("");
const SOUND = {
  region: "us-east-1",
  instanceTypes: ["c7i.large"],
  keyName: "ours",
  subnets: ["subnet-a"],
  securityGroups: ["sg-ssh"],
};

function check({ ec2, ...keys } = {}, clock = { ...systemClock, sleep: async () => {} }) {
  const pool = { ...base, systems: ["x86_64-linux"], sshKey, ...keys };
  return checkPools(
    { fleet: "f", pools: [{ ...pool, ec2: { ...base.ec2, ...SOUND, ...ec2 } }] },
    clock,
  );
}

const saying = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern));
const runInstance = () =>
  api.model.enter(api.model.create({ tags: { "drover:fleet": "f" } }), "running");
const refuse = (action, code) => {
  api.spoil = ({ Action }) => (Action === action ? code : undefined);
};

test("a sound pool has no findings, and every call that could change something is a dry run", async () => {
  runInstance();
  const ec2 = {
    instanceTypes: ["c6id.large"],
    instanceStorage: true,
    storeSnapshot: "snap-ready",
    spot: true,
    spotOrder: "price",
  };
  expect(await check({ stopOnIdle: true, ec2 })).toEqual({ problems: [], warnings: [] });
  const changes = api.requests.filter(({ Action }) => !/^(Describe|Get)/.test(Action));
  expect(changes.map(({ Action, error }) => `${Action} ${error}`)).toEqual(
    ["Run", "Run", "Terminate", "Stop", "Start"].map((verb) => `${verb}Instances DryRunOperation`),
  );
  expect(api.model.instances).toMatchObject([{ state: "running" }]);
});

test("each type, subnet and market is tried, though EC2 throttles", async () => {
  let calls = 0;
  api.spoil = ({ Action }) =>
    Action === "RunInstances" && calls++ % 2 === 0 ? "RequestLimitExceeded" : undefined;
  const ec2 = { instanceTypes: ["c7i.large", "c6id.large"], subnets: ["subnet-b", "subnet-a"] };
  expect(await check({ ec2: { ...ec2, spot: true } })).toEqual({
    problems: [],
    warnings: saying(/c6id.large is not offered in us-east-1b \(subnet-b\)/),
  });
  expect(
    api
      .calls("RunInstances")
      .filter(({ error }) => error === "DryRunOperation")
      .map((call) => [call.InstanceType, call.SubnetId, Boolean(call.InstanceMarketOptions)]),
  ).toEqual([
    ["c7i.large", "subnet-b", true],
    ["c7i.large", "subnet-b", false],
    ["c7i.large", "subnet-a", true],
    ["c6id.large", "subnet-a", true],
  ]);
});

test.each([
  [/ami-2 is not available.*Correct ec2.image/, { ec2: { image: "ami-2" } }],
  [
    /no x86_64 image "other-\*".*Correct ec2.imageName/,
    { ec2: { image: undefined, imageOwner: "123456789012", imageName: "other-*" } },
  ],
  [/cannot build for aarch64-linux. Correct systems/, { systems: ["aarch64-linux"] }],
  [/c7g.large is arm64.*Change ec2.instanceTypes/, { ec2: { instanceTypes: ["c7g.large"] } }],
  [/no instance type c7i.huge. Correct/, { ec2: { instanceTypes: ["c7i.huge"] } }],
  [
    /not offered in us-east-1b.*add a subnet in us-east-1a/,
    { ec2: { instanceTypes: ["c6id.large"], subnets: ["subnet-b"] } },
  ],
  [/no NVMe instance storage.*remove ec2.instanceStorage/, { ec2: { instanceStorage: true } }],
  [/subnet-x is not found.*Correct ec2.subnets/, { ec2: { subnets: ["subnet-a", "subnet-x"] } }],
  [/sg-x is not found.*Correct ec2.securityGroups/, { ec2: { securityGroups: ["sg-x"] } }],
  [/sg-ssh is in vpc-default, but subnet-far.*one VPC/, { ec2: { subnets: ["subnet-far"] } }],
  [/admits TCP port 2222. Add an inbound rule/, { sshPort: 2222 }],
  [/snap-x is not found.*Correct ec2.storeSnapshot/, { ec2: { storeSnapshot: "snap-x" } }],
  [/"pending". Wait/, { ec2: { storeSnapshot: "snap-early" } }],
  [/Set ec2.diskSize to at least 4/, { ec2: { diskSize: 3 } }],
  [/key pair x is not found.*import-key-pair/, { ec2: { keyName: "x" } }],
  [/theirs is not the public half of sshKey.*Correct/, { ec2: { keyName: "theirs" } }],
])("one problem says %s", async (pattern, keys) => {
  expect(await check(keys)).toEqual({ problems: saying(pattern), warnings: [] });
});

test.each([
  [/default security group.*Set ec2.securityGroups/, { ec2: { subnets: [], securityGroups: [] } }],
  [/aarch64-linux without emulation/, { systems: ["x86_64-linux", "i686-linux", "aarch64-linux"] }],
])("one warning says %s", async (pattern, keys) => {
  expect(await check(keys)).toEqual({ problems: [], warnings: saying(pattern) });
});

test("another key pair is fine if the user data lets sshKey in", async () => {
  const userData = `#cloud-config\nssh_authorized_keys: ["${key.public}"]`;
  expect((await check({ ec2: { keyName: "theirs", userData } })).problems).toEqual([]);
});

test("what a launch template supplies is checked too", async () => {
  api.template = {
    keyName: "x",
    networkInterfaceSet: [{ deviceIndex: 0, subnetId: "subnet-x" }],
  };
  const ec2 = { launchTemplate: "mine", keyName: undefined, subnets: [] };
  expect((await check({ ec2 })).problems).toEqual(
    saying(/subnet-x is not found.*the launch template/, /key pair x is not found/),
  );
});

describe("permissions", () => {
  test("the released policy passes, with warnings that name what it lacks", async () => {
    api.policy = RELEASED_POLICY;
    expect(await check()).toEqual({
      problems: [],
      warnings: saying(
        /does not confirm ec2:TerminateInstances, ec2:GetConsoleOutput/,
        /ec2:DescribeInstanceTypes, ec2:DescribeKeyPairs, ec2:DescribeSecurityGroups, ec2:DescribeSubnets/,
      ),
    });
  });

  test.each([
    ...RELEASED_POLICY.map((action) => [action, {}]),
    ["StopInstances", { stopOnIdle: true }],
    ["StartInstances", { stopOnIdle: true }],
    ["ModifyInstanceMetadataOptions", { ec2: { hostKey: "user-data" } }],
    ["DescribeLaunchTemplateVersions", { ec2: { launchTemplate: "mine" } }],
    ["DescribeSpotInstanceRequests", { ec2: { spot: true } }],
    ["DescribeSpotPriceHistory", { ec2: { spot: true, spotOrder: "price" } }],
    ["DescribeSpotPriceHistory", { ec2: { spot: true, prices: { "c7i.large": 0.1 } } }],
    ["DescribeSubnets", { maxDailyCost: 5, ec2: { spot: true } }],
  ])("a denial of %s fails a pool with %j", async (action, keys) => {
    runInstance();
    refuse(action, "UnauthorizedOperation");
    expect(await check(keys)).toEqual({ problems: saying(`ec2:${action}`), warnings: [] });
  });

  test("spot prices are not asked for unless a setting uses them", async () => {
    await check({ ec2: { spot: true } });
    await check({ maxDailyCost: 5 });
    expect(api.calls("DescribeSpotPriceHistory")).toEqual([]);
  });
});

test.each([
  ["AuthFailure.ServiceLinkedRoleCreationNotPermitted", "problems", /create-service-linked-role/],
  ["InvalidParameterValue", "problems", /c7i.large in subnet-a.*Correct the setting/],
  ["VcpuLimitExceeded", "warnings", /higher quota/],
  ["InternalError", "warnings", /incomplete/],
])("a dry run that ends with %s is among the %s", async (code, kind, pattern) => {
  refuse("RunInstances", code);
  expect(await check()).toEqual({ problems: [], warnings: [], [kind]: saying(pattern) });
});

test.each([
  ["AuthFailure", /valid AWS credentials/],
  ["html", /not EC2's.*AWS_ENDPOINT_URL/],
])("after %s nothing more is asked", async (fault, pattern) => {
  api.spoil = () => fault;
  expect(await check()).toEqual({ problems: saying(pattern), warnings: [] });
  expect(api.requests).toHaveLength(1);
});

test("a call that stalls ends at the time limit, and earlier findings are kept", async () => {
  let expire: () => void;
  const after = (_, action) => {
    expire = action;
    return { cancel() {} };
  };
  api.spoil = ({ Action }) => {
    if (Action !== "RunInstances") return undefined;
    expire();
    return "stall";
  };
  expect((await check({ sshPort: 2222 }, { ...systemClock, after })).problems).toEqual(
    saying(/within 30 s/, /port 2222/),
  );
});

test("an endpoint that ignores dry runs is left as it was", async () => {
  runInstance();
  api.ignoreDryRun = true;
  expect((await check({ ec2: { spot: true } })).warnings).toContainEqual(
    expect.stringMatching(/ignores dry runs.*has been terminated/),
  );
  expect(api.model.instances).toMatchObject([{ state: "running" }, { state: "shutting-down" }]);
});

test("a template's own groups need a subnet that gives out public addresses", async () => {
  runInstance();
  api.template = { securityGroupIdSet: ["sg-ssh"] };
  const ec2 = { launchTemplate: "mine", address: "public", securityGroups: [] };
  expect((await check({ ec2 })).problems).toEqual(saying(/subnet-a gives out no public.*Move/));
  api.subnets["subnet-a"].mapPublicIpOnLaunch = true;
  expect(await check({ ec2 })).toEqual({ problems: [], warnings: [] });
});

test("kvm is warned of on each type that has none", async () => {
  runInstance();
  const usual = api.instanceTypes["c7i.large"];
  api.instanceTypes["c7i.metal-24xl"] = usual;
  api.instanceTypes["c8i.large"] = { ...usual, features: ["nested-virtualization"] };
  const warnings = async (ec2, bootTimeout = 1_800_000) =>
    (await check({ supportedFeatures: ["kvm"], bootTimeout, ec2 })).warnings;
  expect(await warnings({ instanceTypes: ["c7i.large", "c8i.large", "c7i.metal-24xl"] })).toEqual(
    saying(/c7i.large has no KVM. Use a .metal/, /c8i.large has no KVM. Enable nested/),
  );
  api.template = { cpuOptions: { nestedVirtualization: "enabled" } };
  expect(await warnings({ instanceTypes: ["c8i.large"], launchTemplate: "mine" })).toEqual([]);
  expect(await warnings({ instanceTypes: ["c7i.metal-24xl"] }, 300_000)).toEqual(
    saying(/20 minutes.*Raise bootTimeout/),
  );
});

test("an image that expires within a month is warned of", async () => {
  runInstance();
  api.images[0].deprecationTime = new Date(Date.now() + 20 * 86_400_000).toISOString();
  expect((await check()).warnings).toEqual(saying(/ami-1 expires on \d{4}-.*Use a newer one/));
});
