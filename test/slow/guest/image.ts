// Assembles a small Debian system with systemd, cloud-init, sshd and Nix, for QEMU to boot.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { debianMirror, fetchNix } from "../../../scripts/fetch-nix.js";

export const ROOT_UUID = "6f0d6a52-51b4-4c0e-9a6e-0d7c1f3b2a10";
const CACHE = fileURLToPath(new URL("../../../.cache/boot", import.meta.url));

const BOOTSTRAP = [
  "--variant=essential",
  "--format=directory",
  "--include=tiny-initramfs,linux-image-cloud-amd64,systemd-sysv,udev,dbus,e2fsprogs",
  "--include=cloud-init,openssh-server,nix-bin,nix-setup-systemd,busybox-static",
  "--dpkgopt=force-unsafe-io",
  ...["doc", "man", "locale", "info"].map((dir) => `--dpkgopt=path-exclude=/usr/share/${dir}/*`),
  '--customize-hook=chroot "$1" useradd --create-home --groups nix-users builder',
  "bookworm",
];

/** QEMU gives all NVMe disks one model, so the guest shows EC2's in its place, by serial number. */
const SHOW_EC2_MODELS = `for disk in /sys/block/nvme*; do
  case $(cat $disk/device/serial) in
    instance*) model='Amazon EC2 NVMe Instance Storage' ;;
    *) model='Amazon Elastic Block Store' ;;
  esac
  printf '%-40s\\n' "$model" >/run/model-\${disk##*/}
  mount --bind /run/model-\${disk##*/} $disk/device/model
done
`;

const FILES = {
  "etc/fstab": `UUID=${ROOT_UUID} / ext4 defaults 0 0\n`,
  "etc/hostname": "guest\n",
  "etc/hosts": "127.0.0.1 localhost guest\n",
  "etc/resolv.conf": "",
  // The newest Nix keeps its path on the host, which may be in /tmp.
  "etc/tmpfiles.d/tmp.conf": "",
  "etc/nix/nix.conf": "sandbox = false\nsubstituters =\ntrusted-users = root builder\n",
  "etc/ssh/sshd_config":
    "HostKey /etc/ssh/ssh_host_ed25519_key\nUsePAM yes\n" +
    "AuthorizedKeysFile /etc/ssh/ssh_host_ed25519_key.pub\n",
  "etc/cloud/cloud.cfg.d/99-guest.cfg": `datasource_list: [ NoCloud ]
network: { config: disabled }
users: []
cloud_init_modules: [ bootcmd, write-files ]
cloud_config_modules: [ runcmd ]
cloud_final_modules: [ scripts-per-boot, scripts-user ]
`,
  "etc/show-ec2-models": SHOW_EC2_MODELS,
  "etc/systemd/system/guest.service": `[Unit]
DefaultDependencies=no
Before=cloud-init.service
[Service]
Type=oneshot
ExecStart=/bin/sh -e /etc/show-ec2-models
ExecStart=/sbin/modprobe -a virtio_pci virtio_net
ExecStart=/bin/busybox ifconfig eth0 10.0.2.15 netmask 255.255.255.0 up
`,
  "etc/systemd/system/cloud-init.service.d/guest.conf": "[Unit]\nWants=guest.service\n",
};

const MASKED_UNITS = [
  ...["e2scrub_reap", "getty@tty1", "getty-static", "serial-getty@ttyS0", "networking", "ldconfig"],
  ...["systemd-journal-catalog-update", "systemd-pstore", "systemd-random-seed"],
].map((name) => `${name}.service`);

const run = (program, ...args) => execFileSync(program, args, { encoding: "utf8" });
const hashOf = (...values) =>
  createHash("sha256").update(JSON.stringify(values)).digest("hex").slice(0, 12);

/** Returns the cached file or directory, which `make` first creates under another name. */
function cached(name, make) {
  const path = join(CACHE, name);
  if (fs.existsSync(path)) return path;
  if (process.getuid() !== 0) throw new Error(`Making ${path} needs root.`);
  fs.mkdirSync(CACHE, { recursive: true });
  fs.rmSync(`${path}.partial`, { recursive: true, force: true });
  make(`${path}.partial`);
  fs.renameSync(`${path}.partial`, path);
  return path;
}

/** Adds the configuration, and Debian's newest Nix with its commands in /opt/new-nix. */
function customize(root, newNix) {
  const create = (path) => {
    fs.mkdirSync(dirname(join(root, path)), { recursive: true });
    fs.rmSync(join(root, path), { force: true });
    return join(root, path);
  };
  for (const [path, text] of Object.entries(FILES)) fs.writeFileSync(create(path), text);
  for (const unit of [...MASKED_UNITS, "timers.target"])
    fs.symlinkSync("/dev/null", create(`etc/systemd/system/${unit}`));
  // That Nix finds its libraries at the absolute path where it was unpacked.
  const [home] = run("patchelf", "--print-interpreter", join(newNix, "nix")).split("/root/usr/lib");
  run("cp", "-a", dirname(newNix), create(home));
  fs.symlinkSync(join(home, "bin"), create("opt/new-nix"));
}

/** The guest's one key pair is both its host key and the key that logs in. */
export function guestImage() {
  const tree = cached(`tree-${hashOf(BOOTSTRAP)}`, (path) =>
    run("mmdebstrap", "--quiet", ...BOOTSTRAP, path, debianMirror()),
  );
  const disk = cached(`disk-${hashOf(BOOTSTRAP, FILES, MASKED_UNITS)}`, (path) => {
    const root = fs.mkdtempSync(join(CACHE, "root-"));
    try {
      run("cp", "-al", `${tree}/.`, root);
      customize(root, fetchNix("sid"));
      run("mke2fs", "-q", "-t", "ext4", "-U", ROOT_UUID, "-d", root, path, "2G");
    } finally {
      fs.rmSync(root, { recursive: true });
    }
  });
  const key = join(tree, "etc/ssh/ssh_host_ed25519_key");
  return {
    disk,
    kernel: join(tree, "vmlinuz"),
    initrd: join(tree, "initrd.img"),
    key,
    hostKey: fs.readFileSync(`${key}.pub`).toString("base64"),
  };
}
