import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readFileSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { schedulerSettings } from "../../../src/config/index.ts";
import { parseConfig } from "../../../src/config/load.ts";
import { composeUserData, instanceSsh } from "../../../src/provisioner/index.ts";
import { runScript } from "../../../src/provisioner/instance-ssh/run-script.ts";
import { machineOf } from "../../../src/provisioner/pool-member.ts";
import { freePort } from "../../farm/process.ts";
import { ROOT_UUID } from "./image.ts";

/** An emulated machine can take long over a login, above all while the host is busy. */
export const SLOW_HOST_TOML = `connectTimeout = "2m"
keepAliveTimeout = "5m"
stallTimeout = "5m"`;

export function blankDisk(path) {
  writeFileSync(path, "");
  truncateSync(path, 128 * 1024 * 1024);
  return path;
}

/**
 * Owns one virtual machine, whose root disk lasts from one boot to the next. It reaches nothing
 * outside itself, and only its sshd can be reached, on a loopback port.
 */
export class Guest {
  /** `poolToml` is the body of the pool that the guest belongs to. */
  static async create(image, directory, poolToml) {
    const port = await freePort();
    const config = parseConfig(
      `${SLOW_HOST_TOML}
      [pools.guest]
      systems = ["x86_64-linux"]
      sshKey = "${image.key}"
      sshPort = ${port}
      ec2.region = "us-east-1"
      ec2.image = "ami-0"
      ec2.instanceTypes = ["c6id.large"]
      ${poolToml}`,
      "drover.toml",
    );
    return new Guest(image, directory, config);
  }

  constructor(image, directory, config) {
    this.image = image;
    this.directory = directory;
    this.pool = config.pools[0];
    this.settings = schedulerSettings(config);
    this.ssh = instanceSsh(() => this.settings);
    this.member = { instance: { id: "i-0", publicAddress: "127.0.0.1" }, hostKey: image.hostKey };
    this.address = machineOf(this.member, this.pool).address;

    mkdirSync(directory);
    execFileSync("cp", ["--sparse=always", image.disk, join(directory, "root")]);
    const userData = composeUserData({ ...this.pool, own: this.pool.ec2.userData });
    writeFileSync(join(directory, "user-data"), userData);
    writeFileSync(join(directory, "meta-data"), "instance-id: i-0\n");
    const seed = ["-quiet", "-o", "seed", "-V", "cidata", "-r", "user-data", "meta-data"];
    execFileSync("genisoimage", seed, { cwd: directory });
  }

  /** As on EC2, instance storage is blank at each start. */
  start({ instanceDisks, volume }) {
    const disks = [
      ["root", join(this.directory, "root")],
      ["volume", volume],
      ["seed", join(this.directory, "seed")],
      ...Array.from({ length: instanceDisks }, (_, index) => `instance${index}`).map((serial) => [
        serial,
        blankDisk(join(this.directory, serial)),
      ]),
    ];
    const kernelArguments = `root=UUID=${ROOT_UUID} rw console=ttyS0 net.ifnames=0 panic=-1`;
    const options = [
      ["-nodefaults", "-no-reboot", "-display", "none", "-smp", "1", "-m", "1024"],
      ["-accel", process.env.QEMU_ACCEL ?? "tcg"],
      ["-kernel", this.image.kernel, "-initrd", this.image.initrd],
      ["-append", `${kernelArguments} mitigations=off cryptomgr.notests`],
      ["-serial", `file:${join(this.directory, "console")}`],
      ["-netdev", `user,id=net,restrict=on,hostfwd=tcp:127.0.0.1:${this.pool.sshPort}-:22`],
      ["-device", "virtio-net-pci,netdev=net,romfile=", "-device", "virtio-rng-pci"],
      ...disks.map(([serial, file]) => [
        ...["-drive", `if=none,id=${serial},format=raw,cache=unsafe,file=${file}`],
        ...["-device", `nvme,drive=${serial},serial=${serial}`],
      ]),
    ];
    this.qemu = spawn("qemu-system-x86_64", options.flat(), { stdio: "inherit" });
    this.exited = once(this.qemu, "exit");
  }

  get console() {
    return readFileSync(join(this.directory, "console"), "utf8");
  }

  checkReady() {
    return this.ssh.checkReady(this.member, this.pool);
  }

  heartbeat() {
    return this.ssh.heartbeat(this.address);
  }

  /** Returns what the shell text prints in the guest, and throws if it fails. */
  async run(script, user = "root") {
    const result = await runScript({ ...this.address, user }, `set -e; ${script}`, this.settings);
    if (result.exitCode !== 0) throw new Error(`${script}\nfailed: ${result.stderr}`);
    return result.stdout.replace(/^.*\n/, "").trim();
  }

  async kill() {
    this.qemu?.kill();
    await this.exited;
  }
}
