import * as z from "zod";
import { DEFAULT_DISK_GIB, type Pool } from "../provisioner/index.ts";

/** A gp3 volume of any size has these. More need a larger volume. */
const BASE_IOPS = 3000;
const MAX_IOPS_PER_GIB = 500;
const IOPS_PER_MIB = 4;

type Disks = Pick<Pool["ec2"], keyof typeof diskKeys | "launchTemplate">;

function gp3Range(least: number, most: number, unit: string): z.ZodOptional<z.ZodInt> {
  const message = `a gp3 volume takes ${least} to ${most} ${unit}`;
  return z.int().min(least, message).max(most, message).optional();
}

/** The keys of a pool's `ec2` table that describe its volumes. */
export const diskKeys = {
  diskSize: gp3Range(1, 65_536, "GiB"),
  diskThroughput: gp3Range(125, 2000, "MiB/s"),
  diskIops: gp3Range(BASE_IOPS, 80_000, "IOPS"),
  diskEncrypted: z.boolean().optional(),
  diskKmsKey: z
    .string()
    .regex(
      /^(arn:\S+|alias\/\S+|mrk-[\da-f]+|[\da-f-]{36})$/,
      'expected the id or ARN of a KMS key, or an alias such as "alias/builders"',
    )
    .optional(),
};

/** Yields each key that EC2 would refuse together with the others, and the reason. */
export function* diskConflicts(disks: Disks): Generator<[key: string, message: string]> {
  const { diskThroughput, diskIops, diskEncrypted, diskKmsKey, launchTemplate } = disks;
  const size = disks.diskSize ?? (launchTemplate ? undefined : DEFAULT_DISK_GIB);
  if (diskIops && size && diskIops > Math.max(BASE_IOPS, size * MAX_IOPS_PER_GIB)) {
    const needed = Math.ceil(diskIops / MAX_IOPS_PER_GIB);
    yield [
      "diskIops",
      `gp3 allows ${MAX_IOPS_PER_GIB} IOPS for each GiB. Set diskSize to at least ${needed}`,
    ];
  }
  const iops = diskIops ?? (launchTemplate ? undefined : BASE_IOPS);
  if (diskThroughput && iops && diskThroughput * IOPS_PER_MIB > iops) {
    const needed = diskThroughput * IOPS_PER_MIB;
    yield [
      "diskThroughput",
      `gp3 needs ${IOPS_PER_MIB} IOPS for each MiB/s. Set diskIops to at least ${needed}`,
    ];
  }
  if (diskKmsKey && diskEncrypted === false)
    yield ["diskKmsKey", "it encrypts the volumes, but diskEncrypted is false. Remove one of them"];
}
