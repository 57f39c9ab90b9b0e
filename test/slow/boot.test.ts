// Boots the generated user data in QEMU. It runs, and powers off, only inside that guest.
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { quote } from "shlex";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { composeUserData } from "../../src/provisioner/index.ts";
import { UserDataFailedError } from "../../src/provisioner/instance-ssh/readiness.ts";
import { blankDisk, Guest } from "./guest/guest.ts";
import { guestImage } from "./guest/image.ts";

const NEW_NIX = "PATH=/opt/new-nix:$PATH";
const SCRATCH = "/var/lib/drover-scratch";
/** The operator's user data waits here, so that the test decides when it ends. */
const WAIT = "touch /run/waiting; until [ -e /run/go ]; do sleep 1; done";
const HOSTILE = `/Grüße/$(touch\${IFS}/run/injected)/\`id\`/'"\\|`;

const directory = mkdtempSync(join(tmpdir(), "drover-boot-"));
/** The first guest makes a store on this volume, and the second gets it as its snapshot. */
const volume = blankDisk(join(directory, "volume"));
const image = guestImage();
let guest: Guest;
afterAll(() => rmSync(directory, { recursive: true }));

const eventually = (action) => vi.waitFor(action, { timeout: 300_000, interval: 3000 });

/** The output is the device number of the build directory, and then an id that no build repeats. */
function buildCommand(name, flags = "") {
  const script =
    "/bin/busybox stat -c %d . >$out; /bin/busybox cat /proc/sys/kernel/random/uuid >>$out";
  const derivation = `derivation { name = "${name}"; system = "x86_64-linux";
    builder = "/bin/busybox"; args = [ "sh" "-c" "${script}" ]; }`;
  return `nix-build --no-out-link ${flags} -E ${quote(derivation)}`;
}

async function expectBuildOnInstanceStorage(name, environment, user) {
  const device = await guest.run(`head -n 1 $(${environment} ${buildCommand(name)})`, user);
  expect(device).toBe(await guest.run(`mountpoint -q ${SCRATCH}; stat -c %d ${SCRATCH}`));
}

async function expectReadyOnlyAfterUserData() {
  await eventually(() => guest.run("test -e /run/waiting")).catch((error) => {
    throw new Error(`${error.message}\n${guest.console.slice(-4000)}`);
  });
  await expect(guest.checkReady()).rejects.toThrow("cloud-init is still running");
  await guest.run("touch /run/go");
  expect(await eventually(() => guest.checkReady())).toEqual({});
}

describe("a script, Nix 2.8 with its daemon, two instance disks and no timer", () => {
  beforeAll(async () => {
    guest = await Guest.create(
      image,
      join(directory, "script"),
      `sshUser = "builder"
      deadManTimeout = 0
      nixSettings = { sandbox = true, extra-sandbox-paths = ["/bin/busybox"], min-free = "1M" }
      ec2.instanceStorage = true
      ec2.userData = '''#!/bin/sh
      nix --extra-experimental-features nix-command show-config >/root/seen; ${WAIT}'''`,
    );
    guest.start({ instanceDisks: 2, volume });
    return () => guest.kill();
  });

  test("the machine is ready only after the script, which already has the settings", async () => {
    await expectReadyOnlyAfterUserData();
    expect(await guest.run("grep ^min-free /root/seen")).toContain("min-free = 1048576");
    expect((await guest.heartbeat()).kind).toBe("ineffective");
  });

  test("the daemon, which was running before, has the settings", async () => {
    const isSandboxed = `derivation { name = "sandboxed"; system = "x86_64-linux";
      builder = "/bin/busybox"; args = [ "sh" "-c" "echo $PWD >$out" ]; }`;
    // This client reads no settings of ours, so it cannot pass them on.
    const build = `NIX_USER_CONF_FILES=/dev/null nix-build --no-out-link -E ${quote(isSandboxed)}`;
    expect(await guest.run(`cat $(${build})`, "builder")).toBe("/build");
  });

  test("builds use both instance disks, with or without the daemon, and no other", async () => {
    await expectBuildOnInstanceStorage("by-daemon", "NIX_REMOTE=daemon", "builder");
    await expectBuildOnInstanceStorage("direct", "NIX_REMOTE=local");
    const serials = await guest.run("cat /sys/block/dm-0/slaves/*/device/serial");
    expect(serials.split(/\s+/).sort()).toEqual(["instance0", "instance1"]);
    expect(readFileSync(volume).every((byte) => byte === 0)).toBe(true);
  });

  /** Runs the user data of another pool in the guest, which saves a boot. */
  async function setUpAgain(pool) {
    const userData = composeUserData({ deadManTimeout: 0, ...pool });
    await guest.run(`rm /run/drover-setup.status; bash -c ${quote(userData)}`);
  }

  test.each([
    ["a bad value", { nixSettings: { cores: "many" } }, "'cores' has invalid value"],
    ["a blank snapshot", { ec2: { storeSnapshot: "snap-0" } }, "the label drover-store"],
    ["instance disks in use", { ec2: { instanceStorage: true } }, "busy"],
  ])("%s makes the machine fail, with the cause", async (_, pool, cause) => {
    await setUpAgain(pool);
    const error = await guest.checkReady().catch((thrown) => thrown);
    expect(error).toBeInstanceOf(UserDataFailedError);
    expect(error.message).toContain(cause);
  });

  test("a misspelt setting gives a warning", async () => {
    await setUpAgain({ nixSettings: { "min-fre": "1" } });
    expect((await guest.checkReady()).warning).toContain("unknown setting 'min-fre'");
  });

  test("the manual's commands make a store for a snapshot", async () => {
    const listing = await guest.run(`
      mkfs.ext4 -q -L drover-store /dev/disk/by-id/nvme-*_volume
      mount LABEL=drover-store /mnt
      paths="$(${buildCommand("for-old")}) $(${buildCommand("for-new")})"
      nix --extra-experimental-features nix-command copy --no-check-sigs --to /mnt $paths
      ls /mnt/nix/store
      umount /mnt`);
    expect(listing.match(/for-(old|new)/g)).toHaveLength(2);
  });
});

describe("a cloud-config, the newest Nix, one instance disk, a snapshot and the timer", () => {
  const DEAD_MAN_SECONDS = 20;
  const disks = { instanceDisks: 1, volume };
  beforeAll(async () => {
    const cloudConfig = `#cloud-config\n${JSON.stringify({
      bootcmd: ["ln -sf /opt/new-nix/* /usr/local/bin"],
      write_files: [{ path: "/tmp/greeting", content: "Grüße" }],
      runcmd: ["cp /tmp/greeting /root", WAIT],
    })}`;
    guest = await Guest.create(
      image,
      join(directory, "cloud-config"),
      `sshUser = "builder"
      deadManTimeout = "${DEAD_MAN_SECONDS}s"
      bootTimeout = "15m"
      nixSettings = { substituters = [], netrc-file = ${JSON.stringify(HOSTILE)} }
      ec2.instanceStorage = true
      ec2.storeSnapshot = "snap-0"
      ec2.userData = ${JSON.stringify(cloudConfig)}`,
    );
    guest.start(disks);
    return () => guest.kill();
  });

  test("the machine is ready only after the cloud-config, and text stays text", async () => {
    await expectReadyOnlyAfterUserData();
    expect(await guest.run("cat /root/greeting")).toBe("Grüße");
    const show = "nix --extra-experimental-features nix-command config show netrc-file";
    expect(await guest.run(`test ! -e /run/injected; ${NEW_NIX} ${show}`)).toBe(HOSTILE);
  });

  test.each([
    ["for-old", "PATH=/usr/bin NIX_REMOTE=daemon", "builder"],
    ["for-new", `${NEW_NIX} NIX_REMOTE=local`, "root"],
  ])("the path %s comes from the snapshot", async (name, environment, user) => {
    const build = `${environment} ${buildCommand(name, "--max-jobs 0")}`;
    const content = await guest.run(`cat $(${build})`, user);
    expect(content).toBe(await guest.run(`cat /var/lib/drover-store/nix/store/*-${name}`));
  });

  test("builds use the instance disk", async () => {
    await expectBuildOnInstanceStorage("new", `${NEW_NIX} NIX_REMOTE=local`);
  });

  test("after a stop and a start, the disks are set up again", async () => {
    await guest.run("sync");
    await guest.kill();
    guest.start(disks);
    expect(await eventually(() => guest.checkReady())).toEqual({});
    await expectBuildOnInstanceStorage("restarted", `${NEW_NIX} NIX_REMOTE=local`);
    await guest.run("mountpoint /var/lib/drover-store");
  });

  test("heartbeats hold the timer off, and without them it powers the guest off", async () => {
    // The timer looks every 10 s, so it would have fired within this time.
    const end = Date.now() + (DEAD_MAN_SECONDS + 20) * 1000;
    while (Date.now() < end) {
      await sleep(4000);
      expect(await guest.heartbeat()).toEqual({ kind: "postponed" });
    }
    const lastHeartbeat = Date.now();
    await eventually(() => expect(guest.qemu.exitCode).toBe(0));
    expect(Date.now() - lastHeartbeat).toBeGreaterThan(DEAD_MAN_SECONDS * 1000);
    expect(guest.console).toContain("reboot: Power down");
  });
});
