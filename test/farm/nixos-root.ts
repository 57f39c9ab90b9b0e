// Gives a test host the file system of NixOS, in a mount namespace of its own.
import { spawn } from "node:child_process";
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { isRunning, ROOT, which } from "./process.ts";

/** What a user's shell finds. These are Debian's programs, at the place where NixOS has its own. */
export const SYSTEM_BIN = "/run/current-system/sw/bin";
export const SSHD = "/run/current-system/sw/sbin/sshd";
export const NOBODY = 65534;

const COREUTILS = `basename cat chgrp chmod chown cp cut date dd df dirname du echo env false head id
  kill ln ls mkdir mktemp mv nproc printf readlink rm rmdir seq sleep sort stat tail tee test timeout
  touch tr true uname wc yes`;
/** NixOS adds these to the PATH of every service. */
const UNIT_PROGRAMS = `${COREUTILS} find xargs grep sed`;
/** Beside Nix and ssh, as in nix/nixos.nix and in NixOS's own module of nix-daemon. */
const UNIT_PATHS = {
  drover: `${UNIT_PROGRAMS} sh bash gzip zstd ssh-keygen mount unshare`,
  "nix-daemon": `${UNIT_PROGRAMS} gzip flock mount unshare ssh-keygen`,
};

/** What Debian's programs and the project need in order to run. */
const SHARED = [
  "/lib",
  "/lib64",
  "/usr/lib",
  "/usr/libexec",
  "/usr/share",
  "/dev",
  "/proc",
  "/sys",
];
const SHARED_ETC = ["group", "hosts", "ld.so.cache", "nsswitch.conf", "ssl", "alternatives"];

export const unitPath = (unit) => `/run/current-system/${unit}/bin`;

/** Makes the empty tree that the hosts of a lab share, and returns its mount table. */
function makeTree(tree, labDir) {
  const create = (path) => {
    fs.mkdirSync(dirname(join(tree, path)), { recursive: true });
    return join(tree, path);
  };
  const bind = (source, target = source, how = "rbind") => {
    if (fs.statSync(source).isDirectory()) fs.mkdirSync(create(target));
    else fs.writeFileSync(create(target), "");
    return [source, join(tree, target), how];
  };
  fs.symlinkSync(`${SYSTEM_BIN}/bash`, create("/bin/sh"));
  fs.symlinkSync(`${SYSTEM_BIN}/env`, create("/usr/bin/env"));
  for (const [unit, programs] of Object.entries(UNIT_PATHS))
    for (const name of programs.split(/\s+/))
      fs.symlinkSync(`${SYSTEM_BIN}/${name}`, create(`${unitPath(unit)}/${name}`));
  for (const path of ["/nix", "/root", "/run/sshd", "/tmp", "/var"]) fs.mkdirSync(create(path));
  fs.chmodSync(join(tree, "tmp"), 0o1777);
  fs.writeFileSync(create("/etc/NIXOS"), "");
  fs.writeFileSync(create("/etc/shadow"), "root:*:1::::::\n");
  const users = fs.readFileSync("/etc/passwd", "utf8");
  fs.writeFileSync(create("/etc/passwd"), users.replace(/^(root:.*:).*/m, `$1${SYSTEM_BIN}/bash`));
  // The checkout's own directory may be closed to other users, so its entries are mounted instead.
  const project = ["bin", "build", "deploy", "dist", "nix", "node_modules", "src", "test", ".cache"]
    .concat("package.json")
    .map((name) => join(ROOT, name));
  const shared = [...SHARED, ...SHARED_ETC.map((name) => `/etc/${name}`), ...project];
  return [
    [tree, tree, "bind"],
    bind("/usr/bin", SYSTEM_BIN),
    bind("/usr/sbin", dirname(SSHD)),
    bind(labDir, labDir, "bind"),
    ...[...shared.filter(fs.existsSync), process.execPath].map((path) => bind(path)),
  ];
}

/**
 * Owns the namespace of one host. `nixDir` appears as /nix, with /nix/store read-only. There is
 * next to nothing in /bin and /usr/bin.
 */
export class NixosRoot {
  static #tables = new WeakMap();

  constructor(lab, name, nixDir) {
    const top = lab.parent ?? lab;
    const tree = join(top.dir, ".root");
    if (!NixosRoot.#tables.has(top)) NixosRoot.#tables.set(top, makeTree(tree, top.dir));
    fs.mkdirSync(join(nixDir, "store"), { recursive: true });
    const table = [
      ...NixosRoot.#tables.get(top),
      [nixDir, join(tree, "nix"), "bind"],
      [join(nixDir, "store"), join(tree, "nix/store"), "bind,ro"],
    ];
    const escaped = (field) => field.replaceAll(" ", "\\040");
    const fstab = table.map(([from, to, how]) => `${escaped(from)} ${escaped(to)} none ${how}\n`);
    const script = `mount --all --fstab "$1" && cd "$2" && pivot_root . . && umount -l . && exec cat`;
    // `cat` keeps the namespace alive, and ends with its input even if the test is killed.
    this.keeper = spawn(
      which("unshare"),
      ["--mount", "sh", "-c", script, "-", lab.write(`${name}.fstab`, fstab.join("")), tree],
      { stdio: ["pipe", "ignore", "inherit"], env: { PATH: `${SYSTEM_BIN}:/usr/bin:/usr/sbin` } },
    );
    lab.defer(() => this.keeper.kill("SIGKILL"));
    this.#waitUntilMounted();
  }

  /** The words before a command that run it on this host. */
  enter(cwd, uid) {
    const { pid } = this.keeper;
    const user = uid ? [`--setuid=${uid}`, `--setgid=${uid}`] : [];
    const place = [`--mount=/proc/${pid}/ns/mnt`, `--wd=/proc/${pid}/root${cwd}`];
    return [which("nsenter"), ...place, ...user];
  }

  /** It blocks, so that starting a command on a host needs no `await`. */
  #waitUntilMounted() {
    const { pid } = this.keeper;
    while (fs.readFileSync(`/proc/${pid}/comm`, "utf8") !== "cat\n") {
      if (!isRunning(pid)) throw new Error("cannot make the mount namespace of a test host");
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
    }
  }
}
