import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { parseConfig } from "../../src/config/load.ts";
import { Ec2Cloud } from "../../src/provisioner/index.ts";
import { systemClock } from "../../src/time/index.ts";
import { Ec2Model } from "../ec2/model.ts";
import { image } from "../ec2/resources.ts";
import { Ec2Server } from "../ec2/server.ts";

let api: Ec2Server;

beforeEach(async () => {
  api = await new Ec2Server(new Ec2Model()).start();
  for (const [name, value] of Object.entries(api.env)) vi.stubEnv(name, value);
});

afterEach(() => {
  api.close();
  vi.unstubAllEnvs();
});

const AMI = 'image = "ami-old"\n';
const TEMPLATE = 'launchTemplate = "mine"\n';

function poolOf(ec2, system = "x86_64-linux") {
  const text =
    `[pools.p]\nsystems = ["${system}"]\nsshKey = "k"\n` +
    `[pools.p.ec2]\nregion = "us-east-1"\ninstanceTypes = ["a"]\n${ec2}`;
  return parseConfig(text, "test").pools[0];
}

/** Returns the request as the server got it. */
async function launch(ec2, system) {
  const cloud = new Ec2Cloud({ region: "us-east-1" }, systemClock);
  await cloud.launch(await cloud.prepare("f", poolOf(ec2, system), { type: "a", spot: false }));
  return api.calls("RunInstances").at(-1);
}

const volumes = async (ec2) => Object.values((await launch(ec2)).BlockDeviceMapping ?? {});
const gp3 = (DeviceName, fields) => ({
  DeviceName,
  Ebs: { VolumeType: "gp3", DeleteOnTermination: "true", ...fields },
});

describe("volumes", () => {
  test("are as released for a pool without the newer keys, and with instance storage", async () => {
    const root = gp3("/dev/xvda", { VolumeSize: "100" });
    expect(await volumes(AMI)).toEqual([root]);
    expect(await volumes(`${AMI}instanceStorage = true`)).toEqual([root]);
    expect(await volumes(`${TEMPLATE}diskSize = 100`)).toEqual([root]);
  });

  test("get the default size unless the template has one, and never less than the image needs", async () => {
    const size = async (ec2) => (await volumes(ec2))[0].Ebs.VolumeSize;
    const withRoot = (ebs) => ({ blockDeviceMappingSet: [{ deviceName: "/dev/xvda", ebs }] });
    expect(await size(TEMPLATE)).toBe("100");
    api.template = withRoot({ encrypted: true });
    expect(await size(TEMPLATE)).toBe("100");
    api.template = withRoot({ volumeSize: 20 });
    expect(await size(TEMPLATE)).toBe("20");
    const blockDeviceMapping = withRoot({ volumeSize: 150 }).blockDeviceMappingSet;
    api.images = [image("ami-old", "large", "1", 1, { blockDeviceMapping })];
    expect(await size(AMI)).toBe("150");
  });

  test("keep the template's encryption and type when the pool sets only a size", async () => {
    const ebs = { encrypted: true, kmsKeyId: "k", volumeType: "io2", iops: 100, volumeSize: 8 };
    api.template = { blockDeviceMappingSet: [{ deviceName: "/dev/xvda", ebs }] };
    const kept = { VolumeType: "io2", Iops: "100", DeleteOnTermination: "true" };
    expect((await volumes(`${TEMPLATE}diskSize = 60`))[0].Ebs).toEqual({
      ...kept,
      ...{ VolumeSize: "60", Encrypted: "true", KmsKeyId: "k" },
    });
    expect((await volumes(`${TEMPLATE}diskEncrypted = false`))[0].Ebs).toEqual({
      ...kept,
      ...{ VolumeSize: "8", Encrypted: "false" },
    });
  });

  test("get their speed, their key and the store's snapshot", async () => {
    const keys = 'diskIops = 4000\ndiskThroughput = 1000\ndiskKmsKey = "alias/k"\n';
    const encrypted = { Encrypted: "true", KmsKeyId: "alias/k" };
    expect(await volumes(`${AMI}${keys}storeSnapshot = "snap-1"`)).toEqual([
      gp3("/dev/xvda", { VolumeSize: "100", Iops: "4000", Throughput: "1000", ...encrypted }),
      gp3("/dev/sdf", { SnapshotId: "snap-1", ...encrypted }),
    ]);
  });

  test("keep what the template says of them", async () => {
    api.template = {
      blockDeviceMappingSet: [
        { deviceName: "/dev/xvda", ebs: { volumeSize: 50, volumeType: "io2", iops: 100 } },
        { deviceName: "/dev/sdb", ebs: { volumeSize: 9 } },
      ],
    };
    const other = { DeviceName: "/dev/sdb", Ebs: { VolumeSize: "9" } };
    expect(await volumes(`${TEMPLATE}diskThroughput = 500`)).toEqual([
      gp3("/dev/xvda", { VolumeSize: "50", Throughput: "500" }),
      other,
    ]);
    expect(await volumes(`${TEMPLATE}diskEncrypted = true`)).toMatchObject([
      { Ebs: { VolumeType: "io2", Iops: "100", Encrypted: "true" } },
      other,
    ]);
  });
});

test("an image by name is the owner's newest that is available and fits the systems", async () => {
  const owner = "123456789012";
  const x86 = { architecture: "x86_64" };
  api.images = [
    image("ami-old", "builder-1", owner, 1, x86),
    image("ami-x86", "builder-2", owner, 2, { ...x86, rootDeviceName: "/dev/sda1" }),
    image("ami-arm", "builder-3", owner, 3, { architecture: "arm64" }),
    image("ami-mac", "builder-4", owner, 4, { architecture: "arm64_mac" }),
    image("ami-pending", "builder-5", owner, 5, { ...x86, imageState: "pending" }),
    image("ami-forged", "builder-6", "666", 6, x86),
    image("ami-other", "database-7", owner, 7, x86),
  ];
  const keys = `imageOwner = "${owner}"\nimageName = "builder-*"`;
  expect(await launch(keys)).toMatchObject({
    ImageId: "ami-x86",
    BlockDeviceMapping: { 1: { DeviceName: "/dev/sda1" } },
  });
  expect((await launch(keys, "aarch64-linux")).ImageId).toBe("ami-arm");
  expect((await launch(keys, "aarch64-darwin")).ImageId).toBe("ami-mac");
  await expect(launch(keys, "x86_64-darwin")).rejects.toThrow('no x86_64_mac image "builder-*"');
});

test.each([
  ["", "expected an image or a launchTemplate"],
  ['imageName = "x"', "imageName: anyone can publish"],
  [`${TEMPLATE}imageName = "x"`, "Set imageOwner too"],
  ['imageOwner = "self"', "imageOwner: it needs an imageName"],
  ['imageOwner = "*"\nimageName = "x"', "12 digits"],
  ['imageOwner = 123456789012\nimageName = "x"', "in quotes"],
  [`${AMI}imageOwner = "self"\nimageName = "x"`, "take its place"],
  [`${AMI}diskThroughput = 124`, "125 to 2000 MiB/s"],
  [`${AMI}diskIops = 80001`, "3000 to 80000 IOPS"],
  [`${AMI}diskThroughput = 751`, "Set diskIops to at least 3004"],
  [`${AMI}diskIops = 50001`, "Set diskSize to at least 101"],
  [`${AMI}diskKmsKey = "builders"`, "alias/builders"],
  [`${AMI}diskKmsKey = "alias/k"\ndiskEncrypted = false`, "diskEncrypted is false"],
])("the configuration %j is refused with %j", (ec2, message) => {
  expect(() => poolOf(ec2)).toThrow(message);
});

test.each([
  "diskSize = 1\ndiskIops = 3000\ndiskThroughput = 750",
  "diskSize = 160\ndiskIops = 80000\ndiskThroughput = 2000",
])("%j is just within gp3's limits", (keys) => {
  expect(() => poolOf(AMI + keys)).not.toThrow();
});
