// Applies the lines of `drover setup` under a live systemd, in QEMU.
import { execFileSync } from "node:child_process";
import { cpSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { quote } from "shlex";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { ROOT } from "../farm/lab.ts";
import { Guest, SLOW_HOST_TOML } from "./guest/guest.ts";
import { guestImage } from "./guest/image.ts";

const KEY = "/etc/ssh/ssh_host_ed25519_key";
/** The guest's own sshd is the builder, with a store of its own. */
const MACHINE = `ssh://root@127.0.0.1?remote-store=/var/builder x86_64-linux ${KEY} 2 1 - -`;
const NIX_CONF = `sandbox = true
sandbox-paths = /bin/busybox /gate=/run/gate
trusted-users = root
`;

const directory = mkdtempSync(join(tmpdir(), "drover-systemd-"));
let guest: Guest;

const eventually = (action) => vi.waitFor(action, { timeout: 300_000, interval: 3000 });
const put = (file, text) =>
  guest.run(`mkdir -p ${dirname(file)}; printf %s ${quote(text)} >${file}`);
const property = (name) => guest.run(`systemctl show --value -p ${name} drover`);
const results = async (name) =>
  JSON.parse(await guest.run(`drover builds ${name} --json`)).builds.map(({ result }) => result);

/** The build ends once /run/gate has a file of its name. */
function buildCommand(name, flags = "--max-jobs 0") {
  const script = `echo started; until [ -e /gate/${name} ]; do /bin/busybox sleep 1; done; echo >$out`;
  const derivation = `derivation { name = "${name}"; system = "x86_64-linux";
    builder = "/bin/busybox"; args = [ "sh" "-c" "${script}" ]; }`;
  return `nix-build --no-out-link ${flags} -E ${quote(derivation)}`;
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

/** A disk with this Node and this checkout's build. */
function packageVolume() {
  const tree = join(directory, "tree");
  for (const name of ["bin", "build", "deploy", "dist", "src", "package.json", "node_modules"])
    cpSync(join(ROOT, name), join(tree, name), { recursive: true, dereference: true });
  cpSync(process.execPath, join(tree, "node"));
  execFileSync("mke2fs", ["-q", "-t", "ext4", "-L", "drover", "-d", tree, `${tree}.ext4`, "1G"]);
  return `${tree}.ext4`;
}

beforeAll(async () => {
  const pool = `deadManTimeout = 0\nec2.userData = "#!/bin/sh"`;
  guest = await Guest.create(guestImage(), join(directory, "guest"), pool);
  guest.start({ instanceDisks: 0, volume: packageVolume() });
  await eventually(() => guest.checkReady());
  await guest.run(`mkdir /opt/drover; mkdir -m 777 /run/gate; mount LABEL=drover /opt/drover
    ln -s /opt/drover/node /usr/local/bin/node; ln -s /opt/drover/bin/drover.js /usr/local/bin/drover`);
  await put("/etc/nix/nix.conf", `${NIX_CONF}substituters =\n`);
  await put("/etc/nix/machines", `${MACHINE} ${guest.image.hostKey}\n`);
  await put("/etc/drover/config.toml", `${SLOW_HOST_TOML}\ngateway.group = "nix-users"\n`);

  const { steps } = JSON.parse(await guest.run("drover setup --json"));
  for (const { file, lines } of steps)
    if (file?.startsWith("/etc/systemd")) await put(file, `${lines.join("\n")}\n`);
  await guest.run(steps.find(({ title }) => title === "and then, as root").lines.join("\n"));
});

afterAll(async () => {
  await guest?.kill();
  rmSync(directory, { recursive: true });
});

test("the service starts with nix-daemon, confined", async () => {
  await eventually(() => guest.run("drover status"));
  const pid = await property("MainPID");
  expect(await guest.run(`cat /proc/${pid}/status`)).toMatch(/NoNewPrivs:\s1\nSeccomp:\s2/);
  expect(await guest.run(`grep ' /usr ' /proc/${pid}/mounts`)).toContain(" ro,");
  expect(await guest.run("systemctl is-enabled drover")).toBe("enabled");
});

test("an unprivileged user builds through nix-daemon, and cannot reach the scheduler", async () => {
  await guest.run("touch /run/gate/plain");
  expect(await (await inBackground("plain", buildCommand("plain")))()).toContain("on 'ssh://root@");
  expect(await results("plain")).toEqual(["built"]);
  await expect(guest.run("drover cancel plain", "builder")).rejects.toThrow("Use sudo");
});

test("a reload applies the configuration in the same process", async () => {
  const pid = await property("MainPID");
  await guest.run("echo 'logs.http = true' >>/etc/drover/config.toml; systemctl reload drover");
  await eventually(() => guest.run("journalctl -u drover | grep 'configuration reloaded'"));
  expect(await property("MainPID")).toBe(pid);
});

test("a restart waits for a running build", async () => {
  const pid = await property("MainPID");
  const held = await inBackground("held", buildCommand("held"));
  await eventually(() => guest.run("drover log held | grep started"));
  await guest.run("systemctl restart --no-block drover");
  await eventually(() => guest.run("journalctl -u drover | grep draining"));
  expect([await property("ActiveState"), await property("MainPID")]).toEqual(["deactivating", pid]);

  await guest.run("touch /run/gate/held");
  expect((await held()).match(/^started$/gm)).toHaveLength(1);
  await eventually(async () => {
    const successor = await property("MainPID");
    expect(successor).not.toBe(pid);
    await guest.run(`journalctl -u drover _PID=${successor} | grep '"listening"'`);
  });
  expect(await results("held")).toEqual(["built"]);
});

test("a member of the gateway's group builds a graph", async () => {
  await guest.run("touch /run/gate/graph");
  const store =
    "ssh-ng://localhost?remote-program=drover%20gateway%20--client%20near%20--untrusted";
  const flags = `--store ${quote(store)} --eval-store auto`;
  await (await inBackground("graph", buildCommand("graph", flags)))();
  expect(await results("graph")).toEqual(["built"]);
});

test("with its builder gone, the confined service runs a sandboxed build itself", async () => {
  await put("/etc/nix/machines", "ssh://root@127.0.0.1:1 x86_64-linux\n");
  await guest.run("touch /run/gate/fallback");
  const log = await (await inBackground("fallback", buildCommand("fallback", "--max-jobs 1")))();
  expect(log).toContain("locally, because");
  expect(await results("fallback")).toEqual(["built"]);
});
