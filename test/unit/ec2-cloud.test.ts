import { gzipSync } from "node:zlib";
import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { Ec2Cloud } from "../../src/provisioner/index.ts";
import { systemClock } from "../../src/time/index.ts";
import { Ec2Model } from "../ec2/model.ts";
import { Ec2Server } from "../ec2/server.ts";
import { poolWith } from "../ec2/simulation.ts";

let api: Ec2Server;
let cloud: Ec2Cloud;

beforeEach(async () => {
  api = await new Ec2Server(new Ec2Model()).start();
  for (const [name, value] of Object.entries(api.env)) vi.stubEnv(name, value);
  cloud = new Ec2Cloud({ region: "us-east-1" }, systemClock);
});

afterEach(() => {
  api.close();
  vi.unstubAllEnvs();
});

describe("spot warnings", () => {
  function runSpot(fleet, facts) {
    api.model.enter(
      api.model.create({ spot: true, tags: { "drover:fleet": fleet }, ...facts }),
      "running",
    );
  }
  const reclaimed = async (fleet) =>
    (await cloud.list(fleet)).map((instance) => instance.reclaimed);

  test("reach both fleets that share a client", async () => {
    for (const fleet of ["one", "two"]) runSpot(fleet, { warned: true });
    expect([await reclaimed("one"), await reclaimed("two"), await reclaimed("one")]).toEqual([
      [true],
      [true],
      [true],
    ]);
  });

  test("are not hidden by a request that EC2 does not show yet", async () => {
    runSpot("one", { warned: true });
    runSpot("one", { requestHidden: true });
    expect(await reclaimed("one")).toEqual([true, false]);
  });
});

describe("a launch from a template", () => {
  const primary = {
    deviceIndex: 0,
    subnetId: "subnet-t",
    groupSet: { groupId: "sg-t" },
    ipv6AddressCount: 1,
  };

  async function launch(ec2, subnet) {
    const pool = poolWith("", `launchTemplate = "mine"\n${ec2}`);
    await cloud.launch(await cloud.prepare("f", pool, { type: "a", subnet, spot: false }));
    return api.calls("RunInstances")[0];
  }

  test.each([
    ["", "subnet-p", { SubnetId: "subnet-p", SecurityGroupId: { 1: "sg-t" } }],
    ['userData = "#!/bin/sh"', "subnet-p", { SubnetId: "subnet-p" }],
    [
      'securityGroups = ["sg-p"]',
      undefined,
      { SubnetId: "subnet-t", SecurityGroupId: { 1: "sg-p" } },
    ],
  ])("puts %j and the subnet %s into the template's interface", async (ec2, subnet, expected) => {
    api.template = { networkInterfaceSet: [primary, { deviceIndex: 1, subnetId: "subnet-t" }] };
    expect((await launch(ec2, subnet)).NetworkInterface).toMatchObject({
      1: { ...expected, Ipv6AddressCount: "1" },
      2: { DeviceIndex: "1", SubnetId: expected.SubnetId },
    });
  });

  test("asks for a public address in the template's only interface", async () => {
    api.template = { networkInterfaceSet: [primary] };
    expect((await launch('address = "public"')).NetworkInterface).toMatchObject({
      1: { SubnetId: "subnet-t", AssociatePublicIpAddress: "true" },
    });
  });

  test("leaves the public address to the subnet if the template has groups of its own", async () => {
    api.template = { securityGroupIdSet: ["sg-t"] };
    const request = await launch('address = "public"', "subnet-p");
    expect([request.SubnetId, request.NetworkInterface]).toEqual(["subnet-p", undefined]);
  });

  test.each([
    [{ networkInterfaceSet: [primary, { deviceIndex: 1 }] }, 'set address = "private"'],
    [{ securityGroupSet: ["by-name"] }, "Give them by id"],
    [{ instanceRequirements: { vCpuCount: { min: 1 } } }, "instance requirements"],
  ])("is refused with the remedy for %j", async (template, remedy) => {
    api.template = template;
    await expect(launch('address = "public"', "subnet-p")).rejects.toThrow(remedy);
    expect(api.calls("RunInstances")).toEqual([]);
  });

  test("keeps its tags and metadata options", async () => {
    const tagSet = [
      { key: "team", value: "a" },
      { key: "drover:fleet", value: "forged" },
    ];
    api.template = {
      tagSpecificationSet: [{ resourceType: "instance", tagSet }],
      metadataOptions: { httpTokens: "optional", instanceMetadataTags: "enabled" },
    };
    expect((await launch("")).MetadataOptions).toMatchObject({
      HttpTokens: "required",
      InstanceMetadataTags: "enabled",
    });
    expect(api.model.instances[0].tags).toMatchObject({ team: "a", "drover:fleet": "f" });
  });

  test("leaves the interfaces alone when the pool says nothing of the network", async () => {
    api.template = { networkInterfaceSet: [primary] };
    expect((await launch("")).NetworkInterface).toBeUndefined();
  });

  test("names an existing interface that it cannot move", async () => {
    api.template = { networkInterfaceSet: [{ deviceIndex: 0, networkInterfaceId: "eni-1" }] };
    await expect(launch("", "subnet-p")).rejects.toMatchObject({
      kind: "config",
      message: expect.stringContaining("eni-1"),
    });
  });

  test("names the version that was read, and undoes what would keep an instance from ending", async () => {
    api.template = {
      disableApiTermination: true,
      instanceMarketOptions: {
        marketType: "spot",
        spotOptions: { spotInstanceType: "persistent" },
      },
    };
    expect(await launch("")).toMatchObject({
      LaunchTemplate: { Version: "3" },
      DisableApiTermination: "false",
      InstanceMarketOptions: { SpotOptions: { SpotInstanceType: "one-time" } },
    });
  });

  test("carries gzipped user data along", async () => {
    api.templateUserData = gzipSync("#cloud-config\npackages: [nix]");
    await launch("");
    expect(api.model.instances[0].userData).toContain("packages: [nix]");
  });

  test("needs no permission to read the template when the pool has its own image and user data", async () => {
    api.spoil = ({ Action }) =>
      Action === "DescribeLaunchTemplateVersions" ? "UnauthorizedOperation" : undefined;
    expect((await launch('userData = "#!/bin/sh"')).LaunchTemplate).toMatchObject({
      Version: "$Default",
    });
  });
});
