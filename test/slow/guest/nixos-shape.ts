// Changes a running Debian guest in the ways in which NixOS differs for Nix and for a service.
import { dirname } from "node:path";
import { quote } from "shlex";
import type { Guest } from "./guest.ts";

export const SYSTEM_BIN = "/run/current-system/sw/bin";
export const NIX_BIN = "/opt/new-nix";
/** Debian's /usr/bin moves here. It stays in /usr, since it has relative symbolic links. */
const DEBIAN_BIN = "/usr/debian-bin";

/** NixOS adds coreutils, findutils, grep, sed and systemd to the PATH of every service. */
const UNIT_PROGRAMS = `basename cat chgrp chmod chown cp cut date dd df dirname du echo env false head
  id kill ln ls mkdir mktemp mv nproc printf readlink rm rmdir seq sleep sort stat tail tee test
  timeout touch tr true uname wc yes find xargs grep sed systemctl`;
/** Beside Nix, as in nix/nixos.nix and in NixOS's module of nix-daemon. The image has no zstd. */
const PROGRAMS_OF_UNIT = {
  drover: `${UNIT_PROGRAMS} ssh ssh-keygen sh bash`,
  "nix-daemon": `${UNIT_PROGRAMS} ssh ssh-keygen gzip flock mount unshare`,
};

const unitBin = (unit: string) => `/run/current-system/${unit}/bin`;
export const unitPath = (unit: keyof typeof PROGRAMS_OF_UNIT) => `${NIX_BIN}:${unitBin(unit)}`;

/** Returns shell text that replaces a file, or a symbolic link in its place. */
export const writeFile = (file: string, text: string) =>
  `mkdir -p ${dirname(file)}; rm -f ${file}; printf %s ${quote(text)} >${file}`;

/**
 * Returns shell text that makes a file as `environment.etc` does. It is a symbolic link into the
 * store, where every version of it has the same modification time.
 */
export const linkFromStore = (file: string, text: string) =>
  `${writeFile("/run/etc-file", text)}; stored=$(nix-store --add /run/etc-file)
  mkdir -p ${dirname(file)}; ln -sfn $stored ${file}`;

/** Debian's own Nix is removed, so that nothing can fall back on it. */
const ONLY_SH_AND_ENV = `rm /usr/bin/nix /usr/bin/nix-*
ln -s ${NIX_BIN}/* /usr/bin
cp -al /usr/bin ${DEBIAN_BIN}
mkdir -p ${dirname(SYSTEM_BIN)} /run/usr-bin
ln -s ${DEBIAN_BIN} ${SYSTEM_BIN}
ln -s ${SYSTEM_BIN}/bash /run/usr-bin/sh
ln -s ${SYSTEM_BIN}/env /run/usr-bin/env
sed -i -E '/^(root|builder):/s,[^:]*$,${SYSTEM_BIN}/bash,' /etc/passwd
echo PATH=${SYSTEM_BIN} >/etc/environment
mount --bind /run/usr-bin /usr/bin
PATH=${SYSTEM_BIN}; hash -r`;

const UNIT_DIRECTORIES = Object.entries(PROGRAMS_OF_UNIT).map(([unit, programs]) => {
  const files = programs.split(/\s+/).map((name) => `${SYSTEM_BIN}/${name}`);
  return `mkdir -p ${unitBin(unit)}; ln -s ${files.join(" ")} ${unitBin(unit)}`;
});

/** As stage 2 does, with the default of `boot.nixStoreMountOpts`. */
const READ_ONLY_STORE = `mkdir -p /nix/store
chown 0:nixbld /nix/store
chmod 1775 /nix/store
mount --bind /nix/store /nix/store
mount -o remount,ro,nodev,nosuid,bind /nix/store`;

const NIX_DAEMON = `[Service]
ExecStart=
ExecStart=@${NIX_BIN}/nix-daemon nix-daemon --daemon
Environment=PATH=${unitPath("nix-daemon")}
LimitNOFILE=1048576
`;

/** NixOS's sshd accepts fewer algorithms than OpenSSH does by default. */
const SSHD_ALGORITHMS = `KexAlgorithms curve25519-sha256@libssh.org,diffie-hellman-group-exchange-sha256
MACs hmac-sha2-512-etm@openssh.com,hmac-sha2-256-etm@openssh.com,umac-128-etm@openssh.com
`;

/**
 * Leaves nix-daemon stopped, with its socket listening for every user. It does not make /etc/NIXOS,
 * with which `drover setup` prints no unit. The changes do not last through a reboot.
 */
export async function shapeLikeNixos(guest: Guest): Promise<void> {
  const steps = [
    "systemctl stop nix-daemon.socket nix-daemon.service",
    ONLY_SH_AND_ENV,
    ...UNIT_DIRECTORIES,
    READ_ONLY_STORE,
    "chmod 755 /nix/var/nix/daemon-socket",
    writeFile("/etc/systemd/system/nix-daemon.service.d/nixos.conf", NIX_DAEMON),
    `sshd_config=$(printf %s ${quote(SSHD_ALGORITHMS)}; cat /etc/ssh/sshd_config)`,
    'echo "$sshd_config" >/etc/ssh/sshd_config',
    // Debian's unit reloads sshd with /bin/kill, which is gone.
    "systemctl kill --kill-whom=main --signal=HUP ssh",
    "systemctl daemon-reload",
    "systemctl start nix-daemon.socket",
  ];
  await guest.run(steps.join("\n"));
}
