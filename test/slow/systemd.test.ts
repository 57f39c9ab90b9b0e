// Runs the service under a live systemd, in a QEMU guest that is shaped like NixOS.
import { execFileSync } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { quote } from "shlex";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { ROOT } from "../farm/lab.ts";
import { Guest, SLOW_HOST_TOML } from "./guest/guest.ts";
import { guestImage } from "./guest/image.ts";
import {
  linkFromStore,
  NIX_BIN,
  SYSTEM_BIN,
  shapeLikeNixos,
  unitPath,
  writeFile,
} from "./guest/nixos-shape.ts";

const KEY = "/etc/ssh/ssh_host_ed25519_key";
/** The guest's own sshd is the builder, with a store and settings of its own. */
const MACHINE = `ssh://root@127.0.0.1?remote-store=/var/builder x86_64-linux ${KEY} 2 1 - -`;
const BUILDER_LOGIN = `Match Address 127.0.0.1
SetEnv NIX_CONF_DIR=/etc/builder NIX_USER_CONF_FILES=/dev/null
`;
const NIX_CONF = `experimental-features = nix-command
sandbox = true
sandbox-fallback = false
sandbox-paths = /bin/busybox=${SYSTEM_BIN}/busybox /gate=/run/gate
substituters =
trusted-users = root
`;
const CONFIG = `${SLOW_HOST_TOML}\ngateway.group = "nix-users"\n`;
const UNITS = "/etc/systemd/system";

const directory = mkdtempSync(join(tmpdir(), "drover-systemd-"));
let guest: Guest;

const eventually = (action) => vi.waitFor(action, { timeout: 300_000, interval: 3000 });
const property = (name, unit = "drover") => guest.run(`systemctl show --value -p ${name} ${unit}`);
const results = async (name) =>
  JSON.parse(await guest.run(`drover builds ${name} --json`)).builds.map(({ result }) => result);
const logged = (pid, text) =>
  eventually(() => guest.run(`journalctl -u drover _PID=${pid} | grep ${quote(text)}`));
const pathOf = (pid) => guest.run(`tr '\\0' '\\n' </proc/${pid}/environ | sed -n s/^PATH=//p`);
const machines = () => `${MACHINE} ${guest.image.hostKey}\n`;

/** The build ends once /run/gate has a file of its name. Its output says which user ran it. */
function buildCommand(name, flags = "--max-jobs 0") {
  const wait = `until [ -e /gate/${name} ]; do /bin/busybox sleep 1; done`;
  const script = `echo started; ${wait}; /bin/busybox cat /proc/self/uid_map >$out`;
  const derivation = `derivation { name = "${name}"; system = "x86_64-linux";
    builder = "/bin/busybox"; args = [ "sh" "-c" "${script}" ]; }`;
  return `nix build -L -v --no-link ${flags} --expr ${quote(derivation)}`;
}

/** Starts a command that outlives its login, and returns a function that waits for its success. */
async function inBackground(name, command, user = "builder") {
  const files = `/tmp/${name}.log 2>&1; echo $? >/tmp/${name}.code`;
  await guest.run(
    `setsid -f sh -c ${quote(`${command} >${files}`)} </dev/null >/dev/null 2>&1`,
    user,
  );
  return async () => {
    const code = await eventually(() => guest.run(`cat /tmp/${name}.code`));
    const log = await guest.run(`cat /tmp/${name}.log`);
    expect(code, log).toBe("0");
    return log;
  };
}

async function build(name, user, flags = undefined) {
  await guest.run(`touch /run/gate/${name}`);
  return (await inBackground(name, buildCommand(name, flags), user))();
}

/** Returns the name of the user who built an output, as the sandbox's map of user ids gives it. */
const buildUserOf = (name) => guest.run(`set -- $(cat /nix/store/*-${name}); id -nu $2`);

/** A disk with this Node and this checkout's build. */
function packageVolume() {
  const tree = join(directory, "tree");
  for (const name of ["bin", "build", "deploy", "dist", "src", "package.json", "node_modules"])
    cpSync(join(ROOT, name), join(tree, name), { recursive: true, dereference: true });
  cpSync(process.execPath, join(tree, "node"));
  writeFileSync(join(tree, "build/node-path"), "/opt/drover/node\n");
  execFileSync("mke2fs", ["-q", "-t", "ext4", "-L", "drover", "-d", tree, `${tree}.ext4`, "1G"]);
  return `${tree}.ext4`;
}

async function applySetup() {
  const { steps } = JSON.parse(await guest.run("drover setup --json"));
  for (const { file, lines } of steps)
    if (/^(\/etc\/systemd|~root)/.test(file))
      await guest.run(writeFile(file, `${lines.join("\n")}\n`));
  await guest.run(steps.find(({ title }) => title === "and then, as root").lines.join("\n"));
}

/** Writes what nix/nixos.nix and nix/common.nix would, and what NixOS makes of their options. */
async function applyModule() {
  const hook = "build-hook = /opt/drover/bin/drover-hook";
  const unit = readFileSync(join(ROOT, "deploy/drover.service"), "utf8").replace(
    "/usr/bin/env drover",
    "/opt/drover/node /opt/drover/bin/drover.js",
  );
  const override = (name, variable) =>
    writeFile(
      `${UNITS}/${name}.service.d/overrides.conf`,
      `[Service]\nEnvironment="${variable}"\n`,
    );
  const steps = [
    "touch /etc/NIXOS",
    writeFile(`${UNITS}/drover.service`, unit),
    override("drover", `PATH=${unitPath("drover")}`),
    override("nix-daemon", `NIX_CONFIG=${hook}`),
    writeFile("/etc/drover/root-nix.conf", `${hook}\n`),
    "chmod 600 /etc/drover/root-nix.conf",
    linkFromStore("/etc/xdg/nix/nix.conf", "!include /etc/drover/root-nix.conf\n"),
    linkFromStore("/etc/nix/nix.conf", `${NIX_CONF}${hook}\n`),
    "systemctl daemon-reload; systemctl enable --now drover",
  ];
  await guest.run(steps.join("\n"));
}

const UNINSTALL = `systemctl stop nix-daemon.service drover; systemctl disable drover
  rm -rf ${UNITS}/drover.service* ${UNITS}/nix-daemon.service.d/drover.conf ~/.config/nix
  rm -rf ${UNITS}/nix-daemon.service.d/overrides.conf /etc/NIXOS /etc/xdg/nix /etc/drover`;

const INSTALLATIONS = [
  { by: "setup", apply: applySetup, path: expect.stringContaining(SYSTEM_BIN) },
  { by: "module", apply: applyModule, path: unitPath("drover") },
];

beforeAll(async () => {
  const pool = `deadManTimeout = 0\nec2.userData = "#!/bin/sh"`;
  guest = await Guest.create(guestImage(), join(directory, "guest"), pool);
  guest.start({ instanceDisks: 0, volume: packageVolume() });
  await eventually(() => guest.checkReady());
  await guest.run(`mkdir /opt/drover; mkdir -m 777 /run/gate; mount LABEL=drover /opt/drover
    ln -s /opt/drover/node /usr/bin/node; ln -s /opt/drover/bin/drover.js /usr/bin/drover
    ${writeFile("/etc/builder/nix.conf", NIX_CONF)}
    printf %s ${quote(BUILDER_LOGIN)} >>/etc/ssh/sshd_config`);
  await shapeLikeNixos(guest);
});

afterAll(async () => {
  await guest?.kill();
  rmSync(directory, { recursive: true });
});

describe.each(INSTALLATIONS)("installed by $by", ({ by, apply, path }) => {
  beforeAll(async () => {
    const files = [
      linkFromStore("/etc/nix/nix.conf", NIX_CONF),
      linkFromStore("/etc/nix/machines", machines()),
      linkFromStore("/etc/drover/config.toml", CONFIG),
    ];
    await guest.run(files.join("\n"));
    await apply();
    await eventually(() => guest.run("drover status"));
  });

  afterAll(() => guest.run(UNINSTALL));

  test("the service is enabled and confined, and cannot write to the store", async () => {
    const pid = await property("MainPID");
    expect(await guest.run(`cat /proc/${pid}/status`)).toMatch(/NoNewPrivs:\s1\nSeccomp:\s2/);
    expect(await guest.run(`grep ' /usr ' /proc/${pid}/mounts`)).toContain(" ro,");
    expect(await guest.run("systemctl is-enabled drover")).toBe("enabled");
    expect(await pathOf(pid)).toEqual(path);
    expect(await guest.run("ls /bin/ /usr/bin/ | sort -u | grep -v /")).toBe("env\nsh");

    const mount = await guest.run(`grep ' /nix/store ' /proc/${pid}/mounts | tail -n 1`);
    expect(mount).toContain(" ro,nosuid,nodev,");
    await expect(guest.run(`nsenter --mount -t ${pid} touch /nix/store/probe`)).rejects.toThrow(
      "Read-only file system",
    );
  });

  test("an untrusted user builds through nix-daemon, and cannot reach the scheduler", async () => {
    const name = `${by}-user`;
    const store = JSON.parse(await guest.run("nix store info --json", "builder"));
    expect(store.url).toBe("daemon");
    expect(store.trusted).toBeFalsy();
    expect(await guest.run(`${NIX_BIN}/nix --version`)).toBe(`nix (Nix) ${store.version}`);
    expect(await pathOf(await property("MainPID", "nix-daemon"))).toBe(unitPath("nix-daemon"));

    const log = await build(name, "builder");
    expect(log).toContain("on 'ssh://root@");
    expect(log).not.toContain("warning: ignoring");
    expect(await results(name)).toEqual(["built"]);
    await guest.run(`cmp /nix/store/*-${name} /var/builder/nix/store/*-${name}`);
    expect(await buildUserOf(name)).toMatch(/nixbld\d+$/);
    await expect(guest.run(`drover cancel ${name}`, "builder")).rejects.toThrow("Use sudo");
  });

  test("root builds without nix-daemon", async () => {
    const name = `${by}-root`;
    expect(JSON.parse(await guest.run("nix store info --json")).url).toBe("local");
    expect(await build(name, "root")).toContain("on 'ssh://root@");
    expect(await results(name)).toEqual(["built"]);
    await guest.run(`cmp /nix/store/*-${name} /var/builder/nix/store/*-${name}`);
  });

  test("drover check --build builds by each way in", async () => {
    const name = `${by}-check`;
    const command = `drover check --build --json >/tmp/${name}.json`;
    await (await inBackground(name, `{ ${command} || ! cat /tmp/${name}.json; }`, "root"))();
    const report = JSON.parse(await guest.run(`cat /tmp/${name}.json`));
    expect(report).toMatchObject({ ok: true, problems: [], hook: { inUse: true, advice: [] } });
    const machine = expect.stringContaining("127.0.0.1");
    expect(report.builds).toEqual(
      ["hook", "daemon-hook", "gateway"].map((way) => ({ way, ok: true, machine, error: null })),
    );
  });

  test("a reload applies the configuration in the same process", async () => {
    const pid = await property("MainPID");
    await guest.run(`${linkFromStore("/etc/drover/config.toml", `${CONFIG}logs.http = true\n`)}
      systemctl reload drover`);
    await logged(pid, "configuration reloaded");
    expect(await property("MainPID")).toBe(pid);
  });

  test("a restart leaves a running build to the successor, and a stop waits for it", async () => {
    const name = `${by}-held`;
    const first = await property("MainPID");
    const held = await inBackground(name, buildCommand(name));
    await eventually(() => guest.run(`drover log ${name} | grep started`));
    await guest.run("systemctl restart drover");
    await logged(first, "handing over");
    const pid = await property("MainPID");
    expect(pid).not.toBe(first);
    // The guest is so slow that the hook may start a scheduler, which has the build for a while.
    await logged(pid, '"listening"');
    await eventually(() => guest.run("! grep -qs -e '--on-deman[d]' /proc/[0-9]*/cmdline"));
    await eventually(() => guest.run(`drover status | grep ${name}`));
    await eventually(() => guest.run(`drover log ${name} | grep started`));
    await guest.run("systemctl stop --no-block drover");
    await logged(pid, "draining");
    expect([await property("ActiveState"), await property("MainPID")]).toEqual([
      "deactivating",
      pid,
    ]);

    await guest.run(`touch /run/gate/${name}`);
    expect((await held()).match(/> started$/gm)).toHaveLength(1);
    await logged(pid, "stopped");
    await guest.run("systemctl start drover");
    await eventually(async () => {
      const successor = await property("MainPID");
      expect(successor).not.toBe(pid);
      await guest.run(`journalctl -u drover _PID=${successor} | grep '"listening"'`);
    });
    expect(await results(name)).toEqual(["built"]);
  });

  test("a member of the gateway's group builds a graph", async () => {
    const name = `${by}-graph`;
    const store =
      "ssh-ng://localhost?remote-program=drover%20gateway%20--client%20near%20--untrusted";
    await build(name, "builder", `--store ${quote(store)} --eval-store auto`);
    expect(await results(name)).toEqual(["built"]);
  });

  test("with its builder gone, the confined service runs a sandboxed build itself", async () => {
    const name = `${by}-fallback`;
    await guest.run(linkFromStore("/etc/nix/machines", "ssh://root@127.0.0.1:1 x86_64-linux\n"));
    expect(await build(name, "builder", "--max-jobs 1")).toContain("locally, because");
    expect(await results(name)).toEqual(["built"]);
    expect(await buildUserOf(name)).toMatch(/nixbld\d+$/);
  });
});
