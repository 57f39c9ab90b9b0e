import type { Image } from "@aws-sdk/client-ec2";
import { classOf, PolicyDeniedError } from "../../cloud.ts";
import { expiryWarning, findImage, NATIVE_SYSTEMS } from "../image.ts";
import type { LaunchSource } from "../launch-request.ts";
import { launchSourceOf, readTemplate } from "../launch-source-cache.ts";
import { rootSizeOf } from "../volumes.ts";
import { type PoolProbe, reasonOf } from "./pool-probe.ts";

/** Looks up the template and the image as a launch would. Returns nothing if that fails. */
export async function checkLaunchSource(probe: PoolProbe): Promise<LaunchSource | undefined> {
  const { pool, call } = probe;
  const { ec2 } = pool;
  const templateKey = "ec2.launchTemplate";
  const version = await readTemplate(call, pool).catch((error) =>
    report(probe, "DescribeLaunchTemplateVersions", templateKey, error),
  );
  if (!version) return undefined;

  const ownKey = ec2.imageName ? "ec2.imageName" : ec2.image && "ec2.image";
  const imageKey = ownKey ?? `the image of ${templateKey}`;
  const found = await findImage(call, pool, version.LaunchTemplateData?.ImageId).catch((error) =>
    report(probe, "DescribeImages", imageKey, error),
  );
  if (!found) return undefined;
  if (found.image) checkImage(probe, found.image);
  else if (!found.imageId?.startsWith("resolve:")) {
    probe.problems.add(
      found.imageId
        ? `the image ${found.imageId} is not available in ${ec2.region}. Correct ${imageKey}.`
        : "the launch template names no image. Set ec2.image.",
    );
    return undefined;
  }
  try {
    return launchSourceOf(pool, version, found);
  } catch (error) {
    probe.problems.add(`${reasonOf(error)}.`);
    return undefined;
  }
}

export async function checkSnapshot(probe: PoolProbe): Promise<void> {
  const { storeSnapshot: id, region } = probe.pool.ec2;
  if (!id) return;
  const query = { SnapshotIds: [id] };
  const found = await probe.lookUp("DescribeSnapshots", query, (reply) => reply.Snapshots);
  if (!found) return;
  const [snapshot] = found;
  if (!snapshot)
    probe.problems.add(
      `the snapshot ${id} is not found in ${region}. Correct ec2.storeSnapshot, ` +
        "or copy the snapshot to this region and share it with this account.",
    );
  else if (snapshot.State !== "completed")
    probe.problems.add(
      `the snapshot ${id} is in the state "${snapshot.State}". ` +
        "Wait until it is completed, or set ec2.storeSnapshot to another.",
    );
}

function report(probe: PoolProbe, action: string, key: string, error: unknown): undefined {
  if (error instanceof PolicyDeniedError) probe.denied(action, `for ${key}`);
  else if (classOf(error) === "config")
    probe.problems.add(`${reasonOf(error)}. Correct ${key} or ec2.region.`);
  else probe.inconclusive(action, error);
  return undefined;
}

function checkImage({ pool, clock, problems, warnings }: PoolProbe, image: Image): void {
  const { ImageId, Architecture } = image;
  const expiry = expiryWarning(pool, image, clock.now());
  if (expiry) warnings.add(expiry);
  const native = Architecture && NATIVE_SYSTEMS[Architecture];
  const systems = pool.systems.filter((system) => system !== "builtin");
  const foreign = native ? systems.filter((system) => !native.includes(system)) : [];
  if (foreign.length > 0) {
    const mismatch = `the ${Architecture} image ${ImageId} cannot build for ${foreign.join(", ")}`;
    if (foreign.length === systems.length)
      problems.add(`${mismatch}. Correct systems, or use another image.`);
    else warnings.add(`${mismatch} without emulation. Set that up, or use a second pool.`);
  }
  const { diskSize } = pool.ec2;
  const needed = rootSizeOf(image);
  if (diskSize && diskSize < needed)
    problems.add(
      `the image ${ImageId} does not fit on ${diskSize} GiB. ` +
        `Set ec2.diskSize to at least ${needed}.`,
    );
}
