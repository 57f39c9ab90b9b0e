// Applies deploy/terraform to moto with OpenTofu, and runs Drover with what it prints.
import { cpSync, mkdirSync, readdirSync, readFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { S3 } from "@aws-sdk/client-s3";
import { parse } from "smol-toml";
import { expect } from "vitest";
import { INSTANCE_TYPE, Moto, MotoSubnet } from "../ec2/moto.ts";
import { test } from "../farm/fixture.ts";
import { TOFU } from "../farm/forge.ts";
import { ROOT } from "../farm/lab.ts";
import { AWS_ENV } from "../farm/minio.ts";
import { signingKey } from "../farm/remote-store.ts";
import { SYSTEM, USER } from "../farm/ssh-builder.ts";

const MODULE = join(ROOT, "deploy/terraform");
const Bucket = "drover-test-cache";

const PROVIDER = `provider "aws" {
  s3_use_path_style       = true
  skip_metadata_api_check = true
  max_retries             = 1
}
`;

/** What an account may have before the module is applied. */
const GIVEN = `resource "aws_kms_key" "given" {}
resource "aws_iam_role" "given" {
  name               = "given"
  assume_role_policy = jsonencode({ Version = "2012-10-17", Statement = [] })
}
resource "aws_iam_instance_profile" "given" {
  name = "given"
  role = aws_iam_role.given.name
}
resource "aws_launch_template" "own" {
  name = "given"
  iam_instance_profile { name = aws_iam_instance_profile.given.name }
  block_device_mappings {
    device_name = "/dev/xvda"
    ebs {
      encrypted  = true
      kms_key_id = aws_kms_key.given.arn
    }
  }
}
`;

/** Copies the module into the lab, and returns a function that runs OpenTofu on the copy. */
function openTofu(lab, moto) {
  const directory = join(lab.dir, "module");
  mkdirSync(directory);
  for (const name of readdirSync(MODULE).filter((file) => file.endsWith(".tf")))
    cpSync(join(MODULE, name), join(directory, name));
  lab.write("module/provider.tf", PROVIDER);
  const plugins = join(TOFU, "../../plugins");
  const provider = readdirSync(plugins, { recursive: true }).find((path) =>
    basename(path).startsWith("terraform-provider-aws"),
  );
  // With an override there is no `tofu init`, so no registry is asked and nothing is hashed.
  const override = `"hashicorp/aws" = ${JSON.stringify(dirname(join(plugins, provider)))}`;
  const settings = `provider_installation {\ndev_overrides {\n${override}\n}\n}\n`;
  const env = {
    ...AWS_ENV,
    AWS_ENDPOINT_URL: moto.url,
    AWS_ENDPOINT_URL_EC2: lab.places.AWS_ENDPOINT_URL_EC2,
    // The provider puts the account in front of the host name for S3's tags. With moto as the
    // proxy, no name is looked up and nothing can leave this machine.
    HTTP_PROXY: moto.url,
    HTTPS_PROXY: moto.url,
    CHECKPOINT_DISABLE: "1",
    HOME: lab.dir,
    TF_CLI_CONFIG_FILE: lab.write("tofurc", settings),
    TF_CLI_ARGS: "-no-color",
    TF_INPUT: "0",
  };
  return (...args) => lab.spawn(TOFU, args, env, { cwd: directory });
}

test("the module makes what a scheduler needs to launch a builder and fill its cache", async ({
  lab,
}) => {
  const moto = await Moto.start();
  lab.defer(() => moto.close());
  const [subnet, key] = await Promise.all([MotoSubnet.start(lab, moto), signingKey(lab, "team")]);
  const tofu = openTofu(lab, moto);
  const port = subnet.region.sshPort;
  const variables = {
    subnet_ids: [subnet.id],
    scheduler_cidrs: ["127.0.0.1/32"],
    ssh_public_key: readFileSync(`${lab.key}.pub`, "utf8"),
    ssh_key_file: lab.key,
    ssh_user: USER,
    ssh_port: port,
    // moto's public addresses are real ones.
    address: "private",
    host_key: subnet.hostKey,
    systems: [SYSTEM],
    instance_types: [INSTANCE_TYPE],
    stop_on_idle: true,
    spot: true,
    cache_bucket: Bucket,
    cache_key_file: key.file,
  };
  const setVariables = (changes) =>
    lab.write("module/terraform.tfvars.json", JSON.stringify({ ...variables, ...changes }));
  const apply = async (changes) => {
    setVariables(changes);
    await tofu("apply", "-auto-approve").ok();
    return JSON.parse((await tofu("output", "-json").ok()).stdout);
  };
  await tofu("fmt", "-check").ok();
  await tofu("validate").ok();

  // Mistakes are named, and a private key is not repeated.
  const privateKey = readFileSync(lab.key, "utf8");
  const secret = privateKey.split("\n")[3];
  setVariables({ ssh_public_key: privateKey, scheduler_cidrs: ["me"], cache_bucket: "A.b" });
  const mistaken = await tofu("plan").done;
  expect(mistaken.code).toBe(1);
  for (const text of ["not the private key", "IPv4 range", "lower-case"])
    expect(mistaken.stderr.replaceAll("\n", " ")).toContain(text);
  expect(mistaken.stdout + mistaken.stderr).not.toContain(secret);

  // A public cache gets a readUrl. That is at Amazon, so no scheduler runs with it here.
  const s3 = () => new S3({ ...moto.clientOptions, forcePathStyle: true });
  const open = await apply({ cache_public: true });
  expect(parse(open.cache_toml.value).caches.drover.readUrl).toContain(`https://${Bucket}.s3`);
  expect(JSON.parse((await s3().getBucketPolicy({ Bucket })).Policy).Statement).toMatchObject([
    { Principal: "*", Action: "s3:GetObject" },
  ]);

  const { pool_toml: pool, cache_toml: cache, policy_arn: policy } = await apply({});
  await expect(s3().getBucketPolicy({ Bucket })).rejects.toHaveProperty(
    "name",
    "NoSuchBucketPolicy",
  );
  const { PublicAccessBlockConfiguration: block } = await s3().getPublicAccessBlock({ Bucket });
  expect(Object.values(block)).toEqual([true, true, true, true]);
  expect((await s3().getBucketLifecycleConfiguration({ Bucket })).Rules).toMatchObject([
    { Status: "Enabled", AbortIncompleteMultipartUpload: { DaysAfterInitiation: 1 } },
  ]);
  const GroupIds = parse(pool.value).pools.drover.ec2.securityGroups;
  const ssh = { FromPort: port, ToPort: port, IpRanges: [{ CidrIp: "127.0.0.1/32" }] };
  expect((await moto.ec2.describeSecurityGroups({ GroupIds })).SecurityGroups).toMatchObject([
    { VpcId: subnet.vpc, IpPermissions: [ssh] },
  ]);
  const state = readFileSync(join(lab.dir, "module/terraform.tfstate"), "utf8");
  for (const text of [secret, readFileSync(key.file, "utf8").trim()])
    expect(state).not.toContain(text);

  // A second apply keeps the spot role that the first has made.
  const resources = () =>
    JSON.parse(readFileSync(join(lab.dir, "module/terraform.tfstate"))).resources;
  const attributesOf = (type) =>
    resources()
      .filter((each) => each.type === type)
      .flatMap(({ instances }) => instances.map(({ attributes }) => attributes));
  expect(attributesOf("aws_iam_service_linked_role")).toMatchObject([
    { aws_service_name: "spot.amazonaws.com" },
  ]);

  // The keys and the role of a launch template are granted.
  lab.write("module/given.tf", GIVEN);
  await apply({});
  await apply({ launch_template: "given" });
  const [{ arn: keyArn }] = attributesOf("aws_kms_key");
  expect(JSON.parse(attributesOf("aws_iam_policy")[0].policy).Statement.slice(-3)).toMatchObject([
    { Sid: "UseVolumeKeys", Resource: [keyArn] },
    { Action: ["kms:CreateGrant"], Resource: [keyArn] },
    { Action: ["iam:PassRole"], Resource: [expect.stringMatching(/role\/given$/)] },
  ]);
  expect(attributesOf("aws_kms_grant")).toMatchObject([
    { grantee_principal: expect.stringContaining("spot.amazonaws.com") },
  ]);

  subnet.requests.length = 0;
  // From here on, Drover may do only what the module's policy allows.
  Object.assign(lab.places, await moto.enforcePolicy(policy.value));
  const { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey } = lab.places;
  const asScheduler = { ...moto.clientOptions, credentials: { accessKeyId, secretAccessKey } };
  await expect(
    new S3({ ...asScheduler, forcePathStyle: true }).deleteObject({ Bucket, Key: "x" }),
  ).rejects.toHaveProperty("name", "AccessDenied");

  lab.configure(pool.value + cache.value);
  const check = await lab.drover(["check", "--builders", "", "--json"]).done;
  expect(JSON.parse(check.stdout).problems).toEqual([]);
  const scheduler = await lab.serve();
  // The second output is large enough for a multipart upload.
  const { lines } = await lab.build(`[ (where "x") (blob "large" 40) ]`, []).ok();
  expect(await subnet.instances()).toMatchObject([
    {
      InstanceId: lab.client.read(lines[0]),
      KeyName: "drover",
      SecurityGroups: [{ GroupId: GroupIds[0] }],
    },
  ]);
  const { caches } = await lab.json("uploads", "--wait");
  expect(caches).toMatchObject([{ name: "drover", waiting: 0 }]);

  // Another Nix takes both outputs from a copy of the bucket, on the strength of the signature.
  for (const { Key } of (await s3().listObjectsV2({ Bucket })).Contents) {
    const { Body } = await s3().getObject({ Bucket, Key });
    mkdirSync(dirname(join(lab.dir, "bucket", Key)), { recursive: true });
    lab.write(join("bucket", Key), await Body.transformToByteArray());
  }
  const conf = `substituters = file://${lab.dir}/bucket\ntrusted-public-keys = ${key.publicKey}`;
  const reader = lab.host("reader", { conf });
  await reader.run("nix-store", ["-r", ...lines]).ok();
  expect(reader.read(lines[0])).toBe(lab.client.read(lines[0]));

  // The policy has to allow the end of a machine too.
  lab.configure(pool.value.replace(/maxMachines = \d+/, "maxMachines = 0\ngracePeriod = 0"));
  scheduler.child.kill("SIGHUP");
  await subnet.reaches("terminated");
  expect(subnet.refused).toEqual([]);
});
