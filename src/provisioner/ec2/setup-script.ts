// The shell text here has no vertical bar, which NixOS would take for part of the host key.
import { hereDocument } from "./here-document.ts";

/** Holds the script's exit status once it has ended. Every boot starts without it. */
export const SETUP_STATUS_FILE = "/run/drover-setup.status";
/** The script prints only warnings and errors. */
export const SETUP_LOG_FILE = "/run/drover-setup.log";

const INSTANCE_STORE_MODEL = "Amazon EC2 NVMe Instance Storage";
const SCRATCH = "/var/lib/drover-scratch";
const SNAPSHOT_LABEL = "drover-store";
const SNAPSHOT = "/var/lib/drover-store";
/**
 * Every Nix process, the daemon too, reads the nix.conf here after /etc/nix/nix.conf. That one is
 * read-only on NixOS, and Nix's installers and `nixos-rebuild` replace it.
 */
const CONFIG_DIR = "/etc/xdg/nix";
const SETTINGS_FILE = `${CONFIG_DIR}/drover.conf`;
/** Makes Nix read its settings and complain about them, without opening a store. */
const LOAD_SETTINGS = "nix-instantiate --store dummy:// --eval -E 0";
const STRIPE_SECTORS = 1024;

/** The keys of a pool that are applied on the machine. */
export interface MachineSetup {
  readonly nixSettings?: Readonly<Record<string, string>>;
  readonly ec2?: { readonly instanceStorage?: boolean; readonly storeSnapshot?: string };
}

export function needsSetup({ nixSettings = {}, ec2 }: MachineSetup): boolean {
  return Object.keys(nixSettings).length > 0 || Boolean(ec2?.instanceStorage || ec2?.storeSnapshot);
}

/**
 * A script for `sh` that mounts the disks and configures Nix, once on each boot. It also works
 * before Nix is installed. Later lines of settings win, so the operator's `build-dir` replaces ours
 * and the snapshot is added to the operator's `substituters`.
 */
export function setupScript({ nixSettings = {}, ec2 }: MachineSetup): string {
  const steps = [
    START_SETTINGS,
    ec2?.instanceStorage ? USE_INSTANCE_STORAGE : "",
    hereDocument(`cat >>${SETTINGS_FILE}`, nixConf(nixSettings)),
    ec2?.storeSnapshot ? USE_SNAPSHOT : "",
    APPLY_SETTINGS,
  ];
  return `if [ -e ${SETUP_STATUS_FILE} ]; then exit; fi
PATH=$PATH:/run/current-system/sw/bin:/nix/var/nix/profiles/default/bin:/usr/sbin:/sbin
umask 022
(
set -e
${steps.join("")}) >${SETUP_LOG_FILE} 2>&1
echo $? >${SETUP_STATUS_FILE}
`;
}

/** `extra-` settings come last, or the plain setting of the same name would undo them. */
function nixConf(settings: Readonly<Record<string, string>>): string {
  const isExtra = (name: string): number => Number(name.startsWith("extra-"));
  return Object.entries(settings)
    .sort(([a], [b]) => isExtra(a) - isExtra(b))
    .map(([name, value]) => `${name} = ${/^m(in|ax)-free$/.test(name) ? inBytes(value) : value}\n`)
    .join("");
}

/** Newer versions of Nix read a size such as 10G, but older ones refuse to start. */
function inBytes(size: string): string {
  const [, digits, unit] = /^(\d+)([KMGT])$/.exec(size.toUpperCase()) ?? [];
  if (!digits || !unit) return size;
  return String(BigInt(digits) * 1024n ** BigInt("KMGT".indexOf(unit) + 1));
}

const START_SETTINGS = `mkdir -p ${CONFIG_DIR}
: >${SETTINGS_FILE}
if ! grep -qs ${SETTINGS_FILE} ${CONFIG_DIR}/nix.conf; then
  printf '\\n!include ${SETTINGS_FILE}\\n' >>${CONFIG_DIR}/nix.conf
fi
`;

/**
 * An instance's disks are all of one size. dmsetup stripes them, since images have it more often
 * than mdadm. It and mkfs refuse a disk that is in use. A Nix that lacks `build-dir` builds in
 * /tmp, whose files are copied since the operator's user data may have put some there.
 */
const USE_INSTANCE_STORAGE = `count=0 stripes=
for disk in /sys/block/nvme*; do
  if grep -qsx '${INSTANCE_STORE_MODEL} *' $disk/device/model; then
    device=/dev/\${disk##*/} sectors=$(cat $disk/size)
    count=$((count + 1)) stripes="$stripes $device 0"
  fi
done
if [ $count = 0 ]; then
  echo "it has no instance storage, so it builds on the root disk"
else
  if [ $count = 1 ]; then :
  elif command -v dmsetup >/dev/null; then
    sectors=$((sectors / ${STRIPE_SECTORS} * ${STRIPE_SECTORS} * count))
    dmsetup create drover-scratch --table "0 $sectors striped $count ${STRIPE_SECTORS}$stripes"
    device=/dev/mapper/drover-scratch
  else
    echo "its image lacks dmsetup, so it builds on one of its $count disks"
  fi
  mkfs.ext4 -qF -m 0 -O ^has_journal -E nodiscard $device >/dev/null
  mkdir -p ${SCRATCH}
  mount -o noatime $device ${SCRATCH}
  mkdir ${SCRATCH}/builds
  cp -a /tmp/. ${SCRATCH}/tmp
  mount --bind ${SCRATCH}/tmp /tmp
  case $(NIX_CONFIG='build-dir = /' ${LOAD_SETTINGS} 2>&1) in
    *"unknown setting 'build-dir'"*) ;;
    *) echo 'build-dir = ${SCRATCH}/builds' >>${SETTINGS_FILE} ;;
  esac
fi
`;

/**
 * The volume is found by its label, since its device name depends on the instance type. It is the
 * instance's own copy, and is mounted for writing because Nix locks the database of any store.
 */
const USE_SNAPSHOT = `mkdir -p ${SNAPSHOT}
if ! mount -o nosuid,nodev,noatime LABEL=${SNAPSHOT_LABEL} ${SNAPSHOT}; then
  echo "storeSnapshot must hold a file system with the label ${SNAPSHOT_LABEL}"; exit 1
elif [ ! -e ${SNAPSHOT}/nix/var/nix/db/db.sqlite ]; then
  echo "storeSnapshot holds no Nix store. Fill it with nix copy"; exit 1
fi
echo 'extra-substituters = local?root=${SNAPSHOT}&trusted=true' >>${SETTINGS_FILE}
`;

const APPLY_SETTINGS = `if command -v nix-instantiate >/dev/null; then
  ${LOAD_SETTINGS} >/dev/null
fi
if systemctl -q is-active nix-daemon.service; then systemctl restart nix-daemon.service; fi
`;
