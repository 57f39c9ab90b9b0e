import type {
  BlockDeviceMapping,
  EbsBlockDevice,
  Image,
  ResponseLaunchTemplateData,
} from "@aws-sdk/client-ec2";
import type { Ec2Settings } from "../pool.ts";

/** NixOS images have a root disk of a few GiB, which is too small for building. */
export const DEFAULT_DISK_GIB = 100;
/** Where the volume made from `storeSnapshot` is attached. */
const STORE_DEVICE = "/dev/sdf";
const USUAL_ROOT_DEVICE = "/dev/xvda";
const TYPES_WITH_IOPS = ["gp3", "io1", "io2"];

/**
 * The volumes of a launch. They replace those of its template, so all that the pool does not
 * override is repeated. `instanceStorage` adds none, since EC2 attaches NVMe instance storage
 * without being asked.
 */
export function volumesOf(
  ec2: Ec2Settings,
  image: Image | undefined,
  template: ResponseLaunchTemplateData | undefined,
): BlockDeviceMapping[] | undefined {
  const { diskThroughput, diskIops, storeSnapshot } = ec2;
  const inherited: BlockDeviceMapping[] = template?.BlockDeviceMappings ?? [];
  const volumes = new Map(inherited.map((volume) => [volume.DeviceName, volume]));
  const attach = (DeviceName: string, changes: EbsBlockDevice): void => {
    const own = volumes.get(DeviceName)?.Ebs;
    const Ebs = withEncryption(ec2, { ...own, ...changes, DeleteOnTermination: true });
    volumes.set(DeviceName, { DeviceName, Ebs });
  };

  const rootDevice = image?.RootDeviceName ?? USUAL_ROOT_DEVICE;
  const root = volumes.get(rootDevice)?.Ebs;
  // A size is not guessed for a template that may not be read, or for an unknown root device.
  const isSizeOpen = !ec2.launchTemplate || (template && image && !root?.SnapshotId);
  const defaultSize = isSizeOpen ? Math.max(DEFAULT_DISK_GIB, rootSizeOf(image)) : undefined;
  const VolumeSize = ec2.diskSize ?? root?.VolumeSize ?? defaultSize;
  const tuning = defined({ VolumeSize, Throughput: diskThroughput, Iops: diskIops });
  if (Object.keys(withEncryption(ec2, tuning)).length > 0)
    attach(rootDevice, { ...typeFor(ec2, root), ...tuning });
  if (storeSnapshot) {
    const VolumeType = volumes.get(STORE_DEVICE)?.Ebs?.VolumeType ?? "gp3";
    attach(STORE_DEVICE, { SnapshotId: storeSnapshot, VolumeType });
  }
  return volumes.size > 0 ? [...volumes.values()] : undefined;
}

/** In GiB, or 0 if it is not known. */
export function rootSizeOf({ RootDeviceName, BlockDeviceMappings = [] }: Image = {}): number {
  const root = BlockDeviceMappings.find(({ DeviceName }) => DeviceName === RootDeviceName);
  return root?.Ebs?.VolumeSize ?? 0;
}

/** The template's type stays if it can take the pool's speed. Its IOPS may not suit gp3. */
function typeFor(ec2: Ec2Settings, { VolumeType }: EbsBlockDevice = {}): EbsBlockDevice {
  if (!VolumeType) return { VolumeType: "gp3" };
  const fits = ec2.diskThroughput
    ? VolumeType === "gp3"
    : !ec2.diskIops || TYPES_WITH_IOPS.includes(VolumeType);
  return fits ? {} : { VolumeType: "gp3", Iops: undefined };
}

/** EC2 refuses a key for a volume that is not encrypted. */
function withEncryption(ec2: Ec2Settings, volume: EbsBlockDevice): EbsBlockDevice {
  const Encrypted = ec2.diskKmsKey ? true : (ec2.diskEncrypted ?? volume.Encrypted);
  const KmsKeyId = Encrypted === false ? undefined : (ec2.diskKmsKey ?? volume.KmsKeyId);
  return defined({ ...volume, Encrypted, KmsKeyId });
}

function defined(volume: EbsBlockDevice): EbsBlockDevice {
  return Object.fromEntries(Object.entries(volume).filter(([, value]) => value !== undefined));
}
