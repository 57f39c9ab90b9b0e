import type { BlockDeviceMapping, EbsBlockDevice } from "@aws-sdk/client-ec2";
import type { Ec2Settings } from "../pool.ts";

/** Where the volume made from `storeSnapshot` is attached. */
const STORE_DEVICE = "/dev/sdf";

/**
 * The volumes of a launch. `instanceStorage` adds none, since EC2 attaches NVMe instance storage
 * without being asked.
 */
export function volumesOf(
  ec2: Ec2Settings,
  rootDevice: string,
  fromTemplate: readonly BlockDeviceMapping[] = [],
): BlockDeviceMapping[] | undefined {
  const { diskSize, diskThroughput, diskIops, diskEncrypted, diskKmsKey, storeSnapshot } = ec2;
  const encryption = defined({
    Encrypted: diskKmsKey ? true : diskEncrypted,
    KmsKeyId: diskKmsKey,
  });
  const tuning = defined({ Throughput: diskThroughput, Iops: diskIops, ...encryption });
  // The template's mappings are repeated, so that setting one property loses none of the others.
  const inherited = storeSnapshot || Object.keys(tuning).length > 0 ? fromTemplate : [];
  const volumes = new Map(inherited.map((volume) => [volume.DeviceName, volume]));
  const attach = (DeviceName: string, Ebs: EbsBlockDevice): void => {
    volumes.set(DeviceName, { DeviceName, Ebs: { ...Ebs, DeleteOnTermination: true } });
  };

  const root = volumes.get(rootDevice)?.Ebs;
  if (diskSize || diskThroughput || diskIops)
    attach(rootDevice, { ...asGp3(root), ...defined({ VolumeSize: diskSize }), ...tuning });
  else if (encryption.Encrypted !== undefined) attach(rootDevice, { ...root, ...encryption });
  if (storeSnapshot)
    attach(STORE_DEVICE, { SnapshotId: storeSnapshot, VolumeType: "gp3", ...encryption });
  return volumes.size > 0 ? [...volumes.values()] : undefined;
}

/** The IOPS of another volume type may be outside gp3's range. */
function asGp3(volume: EbsBlockDevice = {}): EbsBlockDevice {
  return volume.VolumeType === "gp3" ? volume : { ...volume, VolumeType: "gp3", Iops: undefined };
}

function defined(volume: EbsBlockDevice): EbsBlockDevice {
  return Object.fromEntries(Object.entries(volume).filter(([, value]) => value !== undefined));
}
