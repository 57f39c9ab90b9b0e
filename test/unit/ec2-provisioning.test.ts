import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { parseConfig } from "../../src/config/load.ts";
import { Provisioning } from "../../src/daemon/provisioning.ts";
import { NO_WORK, reportPools } from "../../src/provisioner/index.ts";
import { InProcessFleet } from "../ec2/in-process.ts";
import { image } from "../ec2/resources.ts";

let fleet: InProcessFleet;

beforeEach(async () => {
  fleet = await InProcessFleet.start();
  for (const [name, value] of Object.entries(fleet.api.env)) vi.stubEnv(name, value);
});

afterEach(() => {
  fleet.api.close();
  vi.unstubAllEnvs();
});

const table = (keys = "", ec2 = "", name = "p") =>
  `[pools.${name}]\nsystems = ["s"]\nsshKey = "k"\n${keys}\n[pools.${name}.ec2]\nregion = "us-east-1"\n` +
  `${ec2.includes("image") ? "" : 'image = "ami-old"'}\n${ec2.includes("Types") ? "" : 'instanceTypes = ["a"]'}\n${ec2}\n`;
const poolOf = (keys, ec2) => parseConfig(table(keys, ec2), "test").pools[0];
const ready = () => fleet.until(() => fleet.stages.includes("ready"));

test("launches fall back across subnets, types and markets, each with a token of its own", async () => {
  fleet.model.refuse = ({ spot, subnet }) => {
    if (subnet === "full") return "InsufficientFreeAddressesInSubnet";
    return spot ? "InsufficientInstanceCapacity" : undefined;
  };
  fleet.model.failAfterLaunch = ({ type }) =>
    type === "big" ? "Server.InsufficientInstanceCapacity" : undefined;
  const ec2 = 'spot = true\ninstanceTypes = ["big", "small"]\nsubnets = ["full", "roomy"]';
  await fleet.open(poolOf("minMachines = 1", `${ec2}\naddress = "public"`));
  await ready();

  const tries = fleet.api.calls("RunInstances");
  const describe = ({ InstanceType, NetworkInterface, InstanceMarketOptions }) =>
    [InstanceType, NetworkInterface[1].SubnetId, InstanceMarketOptions?.MarketType]
      .join(" ")
      .trim();
  expect(tries.map(describe)).toEqual([
    "big full spot",
    "big roomy spot",
    "small roomy spot",
    "big roomy",
    "small roomy",
  ]);
  expect(new Set(tries.map(({ ClientToken }) => ClientToken)).size).toBe(5);
});

test("lost replies and throttling launch no duplicate, and launches are paced", async () => {
  const faults = ["lose-reply", "RequestLimitExceeded", "InternalError", "lose-reply", "html"];
  fleet.api.spoil = ({ Action }) => (Action === "RunInstances" ? faults.shift() : undefined);
  Object.assign(fleet.model, { transitionMs: 60_000, lag: () => 60_000 });
  await fleet.open(poolOf("minMachines = 7\nmaxMachines = 7"));
  await fleet.until(() => fleet.stages.filter((stage) => stage === "booting").length === 7);
  expect(fleet.model.instances).toHaveLength(7);
  expect(fleet.api.requests.filter(({ error }) => error === "RequestLimitExceeded")).toHaveLength(
    1,
  );
});

test("without its journal it adopts by tag, trusts no failed listing, drains a removed pool, and leaves other fleets' instances alone", async () => {
  const [own, orphan, ...strangers] = [
    { "drover:fleet": "test", "drover:pool": "p" },
    { "drover:fleet": "test", "drover:pool": "removed" },
    { "drover:fleet": "other", "drover:pool": "p" },
    {},
  ].map((tags) => fleet.model.create({ tags }));
  const faults = ["html", "InternalError"];
  fleet.api.spoil = ({ Action }) => (Action === "DescribeInstances" ? faults.shift() : undefined);
  fleet.api.ignoreFilters = true;
  await fleet.open(poolOf("minMachines = 1"));
  await fleet.until(() => orphan.state === "terminated" && fleet.stages.join() === "ready");
  expect([own, ...strangers].map(({ state }) => state)).toEqual(Array(3).fill("running"));
  expect(fleet.api.calls("RunInstances")).toEqual([]);
});

describe("with the host key in the user data", () => {
  test("a machine is not ready before EC2 has turned the metadata service off", async () => {
    fleet.api.metadataState = "pending";
    await fleet.open(poolOf("minMachines = 1", 'hostKey = "user-data"'));
    for (let second = 0; second < 10; second++) await fleet.tick(1000);
    expect(fleet.provisioner.members).toMatchObject([
      { stage: { name: "booting" }, lastFailure: expect.stringContaining("metadata service") },
    ]);
    fleet.model.instances[0].metadataState = "applied";
    await ready();
  });

  test("the metadata service stays on for a role that the launch template attaches", async () => {
    fleet.api.template = { iamInstanceProfile: { arn: "arn:role" } };
    await fleet.open(poolOf("minMachines = 1", 'hostKey = "user-data"\nlaunchTemplate = "mine"'));
    await ready();
    expect(fleet.api.calls("ModifyInstanceMetadataOptions")).toEqual([]);
  });
});

test.each(["Client.InternalError", "Client.InvalidKMSKey.InvalidState"])(
  "instances that die with %s pause the pool, which names KMS",
  async (reason) => {
    fleet.model.failAfterLaunch = () => reason;
    await fleet.open(poolOf("minMachines = 1", 'diskKmsKey = "alias/k"'));
    const problem = () => fleet.provisioner.launchProblem(fleet.pool);
    await fleet.until(problem, 1000);
    expect(problem()).toMatch(new RegExp(`${reason}.*KMS key.*IAM policy`));
  },
);

test("a metal machine that takes 20 minutes to boot is kept", async () => {
  fleet.model.transitionMs = 20 * 60_000;
  await fleet.open(poolOf("minMachines = 1", 'instanceTypes = ["c7i.metal-24xl"]'));
  await fleet.until(() => fleet.stages.includes("ready"), 60_000);
  expect(fleet.model.instances).toHaveLength(1);
  const minutes = (ec2) => poolOf("", ec2).bootTimeout / 60_000;
  expect(minutes('instanceTypes = ["c7i.large"]')).toBe(5);
  expect(minutes('instanceTypes = ["c4.large"]')).toBe(30);
  expect(minutes('instanceTypes = ["c4.large"]\nhostKey = "user-data"')).toBe(5);
});

test("a pool that launches nothing is warned a month before its image expires, and when it is gone", async () => {
  const deprecationTime = "2026-02-10T00:00:00Z";
  fleet.api.images = [image("ami-old", "nixos/26.05.1", "427812963091", 1, { deprecationTime })];
  await fleet.open(poolOf());
  const warningAfter = async (days) => {
    await fleet.tick(days * 86_400_000);
    await fleet.tick();
    return reportPools(fleet.provisioner)[0].warning;
  };
  expect(await warningAfter(0)).toBeUndefined();
  expect(await warningAfter(11)).toMatch(/ami-old expires on 2026-02-10.*a release/);
  fleet.api.images = [];
  expect(await warningAfter(30)).toContain("ami-old is not available");
});

test("a pool's profile takes the place of the keys in the environment, and a reload changes it", async () => {
  const directory = mkdtempSync(join(tmpdir(), "drover-aws-"));
  const profile = (name) => `[${name}]\naws_access_key_id=${name}\naws_secret_access_key=dummy\n`;
  writeFileSync(join(directory, "credentials"), profile("one") + profile("two"));
  vi.stubEnv("AWS_SHARED_CREDENTIALS_FILE", join(directory, "credentials"));
  const warn = vi.spyOn(console, "warn");
  const configWith = (name) => parseConfig(table("", `profile = "${name}"`), "test");
  const provisioning = new Provisioning(configWith("one"), fleet.clock);
  await provisioning.open({ read: async () => undefined }, NO_WORK);
  const provisioner = provisioning.provisioners.get("queue");
  await provisioner.refreshOnce();
  provisioning.prepare(configWith("two"))();
  await fleet.clock.step(1);
  provisioner.reconcile();
  await provisioner.refreshOnce();
  rmSync(directory, { recursive: true });
  expect([...fleet.api.accessKeys]).toEqual(["one", "two"]);
  expect(warn).not.toHaveBeenCalled();
  warn.mockRestore();
  expect(() => parseConfig(table("", 'profile = "one"') + table("", "", "q"), "test")).toThrow(
    /pools\.q\.ec2\.profile: .* p has another/,
  );
});

describe("a large scale-in", () => {
  test("of 1,000 machines takes a few ticks, writes and calls", async () => {
    await fleet.adopt(poolOf("maxMachines = 1000\ngracePeriod = 0"), 1000);
    Object.assign(fleet, { waiting: 0, writes: 0, writeMs: 50 });
    expect(await fleet.until(() => fleet.model.alive.length === 0)).toBeLessThanOrEqual(8);
    expect(fleet.writes).toBeLessThanOrEqual(8);
    expect(fleet.api.calls("TerminateInstances")).toHaveLength(2);
  });

  test("is not held up by one instance that EC2 refuses", async () => {
    await fleet.adopt(poolOf("maxMachines = 40\ngracePeriod = 0"), 40);
    fleet.model.instances[17].agedOut = true;
    fleet.waiting = 0;
    await fleet.until(() => fleet.stages.length === 1);
    expect(fleet.model.alive).toEqual([fleet.model.instances[17]]);
    expect(fleet.api.calls("TerminateInstances").length).toBeLessThanOrEqual(13);
  });
});
