// The main scenarios of provisioning.test.ts, against an EC2 that others wrote.
import { rmSync } from "node:fs";
import { afterAll, beforeAll, describe, expect } from "vitest";
import { IMAGES, INSTANCE_TYPE, Moto, MotoSubnet } from "../ec2/moto.ts";
import { test } from "../farm/fixture.ts";
import { leftOut, MOTO } from "../farm/forge.ts";
import { until } from "../farm/process.ts";

const builtOn = (lab, { lines }) => lines.map((path) => lab.client.read(path));
const idsOf = (instances) => instances.map(({ InstanceId }) => InstanceId);

describe.skipIf(leftOut("Provisioning against moto", MOTO))("against moto", () => {
  let moto: Moto;
  beforeAll(async () => {
    moto = await Moto.start();
  }, 120_000);
  afterAll(() => moto?.close());

  test("a pool grows, builds and shrinks, and leaves other instances alone", async ({ lab }) => {
    const subnet = await MotoSubnet.start(lab, moto);
    for (const tags of [{ "drover:fleet": "other", "drover:pool": "burst" }, { Name: "web" }]) {
      const Tags = Object.entries(tags).map(([Key, Value]) => ({ Key, Value }));
      await moto.ec2.runInstances({
        ...{ ImageId: IMAGES.old, SubnetId: subnet.id, MinCount: 1, MaxCount: 1 },
        TagSpecifications: [{ ResourceType: "instance", Tags }],
      });
    }
    await lab.serve(subnet.config({ maxMachines: 2, maxJobs: 2 }, { diskSize: 50 }));
    const build = lab.build(`many 5 (i: held "x\${i}")`, []);
    await until("four builds at once", () => lab.allStarted.length === 4);

    const ours = (await subnet.instances()).slice(2);
    const expected = {
      ImageId: IMAGES.nixos,
      InstanceType: INSTANCE_TYPE,
      MetadataOptions: { HttpTokens: "required" },
      BlockDeviceMappings: [{ DeviceName: "/dev/xvda", Ebs: { DeleteOnTermination: true } }],
    };
    expect(ours).toMatchObject([expected, expected]);
    const Filters = [{ Name: "tag:drover:fleet", Values: [subnet.id] }];
    const volume = { Size: 50, VolumeType: "gp3" };
    expect((await moto.ec2.describeVolumes({ Filters })).Volumes).toMatchObject([volume, volume]);

    lab.release();
    expect(new Set(builtOn(lab, await build.ok()))).toEqual(new Set(idsOf(ours)));
    await subnet.reaches("running", "running", "terminated", "terminated");
    expect((await moto.ec2.describeVolumes({ Filters })).Volumes).toEqual([]);
    expect(subnet.refused).toEqual([]);
  });

  test("after SIGKILL in mid-launch, and again without the journal, the instance is adopted", async ({
    lab,
  }) => {
    const subnet = await MotoSubnet.start(lab, moto);
    subnet.withholdReply = ({ Action }) => Action === "RunInstances";
    const first = await lab.serve(subnet.config({ minMachines: 1, maxMachines: 2 }));
    await subnet.reaches("running");
    await first.destroy();
    subnet.withholdReply = () => false;
    const ids = idsOf(await subnet.instances());

    const second = await lab.serve();
    expect(builtOn(lab, await lab.build(`where "x"`, []).ok())).toEqual(ids);
    await second.destroy();

    rmSync(lab.places.DROVER_STATE_DIR, { recursive: true });
    await lab.serve();
    expect(builtOn(lab, await lab.build(`where "y"`, []).ok())).toEqual(ids);
    expect(new Set(subnet.calls("RunInstances").map(({ ClientToken }) => ClientToken)).size).toBe(
      1,
    );
    expect(idsOf(await subnet.instances())).toEqual(ids);
  });

  test("a machine from a launch template is stopped when idle, and started for the next build", async ({
    lab,
  }) => {
    const subnet = await MotoSubnet.start(lab, moto);
    const group = { GroupName: "builders", Description: "builders", VpcId: subnet.vpc };
    const { GroupId } = await moto.ec2.createSecurityGroup(group);
    await moto.ec2.createLaunchTemplate({
      LaunchTemplateName: "mine",
      LaunchTemplateData: {
        ImageId: IMAGES.old,
        UserData: btoa("#!/bin/sh\nmy-setup\n"),
        NetworkInterfaces: [{ DeviceIndex: 0, Groups: [GroupId] }],
      },
    });
    await lab.serve(
      subnet.config(
        { stopOnIdle: true, maxMachines: 2 },
        { image: undefined, launchTemplate: "mine", hostKey: "user-data" },
      ),
    );
    for (const name of ["x", "y"]) {
      const build = await lab.build(`where "${name}"`, []).ok();
      expect(builtOn(lab, build)).toEqual(idsOf(await subnet.instances()));
      await subnet.reaches("stopped");
    }
    expect(await subnet.instances()).toMatchObject([
      {
        ImageId: IMAGES.old,
        Tags: expect.arrayContaining([{ Key: "aws:ec2launchtemplate:version", Value: "1" }]),
        NetworkInterfaces: [
          { Groups: expect.arrayContaining([{ GroupId, GroupName: "builders" }]) },
        ],
      },
    ]);
    expect(subnet.region.model.instances[0].userData).toContain("my-setup");
    expect(subnet.refused).toEqual([]);
  });

  test("a spot instance that dies under a build is replaced, and the build moves", async ({
    lab,
  }) => {
    const subnet = await MotoSubnet.start(lab, moto);
    await lab.serve(subnet.config({}, { spot: true }));
    const build = lab.build(`held "x"`, []);
    const victim = await lab.started("x");

    // A vanished instance sends no reset, so only moto's listing tells Drover.
    const [instance] = subnet.region.model.instances;
    instance.builder.freeze();
    instance.builder = undefined;
    await moto.ec2.terminateInstances({ InstanceIds: [victim] });
    const replacement = await lab.started("x", 2);
    lab.release();
    expect(builtOn(lab, await build.ok())).toEqual([replacement]);
    expect(await subnet.instances()).toMatchObject([
      { InstanceId: victim, InstanceLifecycle: "spot" },
      { InstanceId: replacement, InstanceLifecycle: "spot" },
    ]);
    await subnet.reaches("terminated", "terminated");
    expect(subnet.refused).toEqual([]);
  });
});
