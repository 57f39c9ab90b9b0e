import { execFileSync } from "node:child_process";
import { once } from "node:events";
import {
  chmodSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  writeFileSync,
} from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { Region } from "../ec2/region.ts";
import { RELEASED_POLICY } from "../ec2/resources.ts";
import { startDaemon, untrustingBuilder } from "../farm/daemon.ts";
import { DEBIAN, NIX_2_26, test } from "../farm/fixture.ts";
import { HOOK } from "../farm/lab.ts";
import { until } from "../farm/process.ts";
import { generateKey, USER } from "../farm/ssh-builder.ts";

const check = async (lab, lines, env) =>
  JSON.parse(
    (await lab.drover(["check", "--json", "--builders", [lines].flat().join(";")], env).done)
      .stdout,
  );

/**
 * A host like root's: its Nix can write to the store, so `store = auto` does without the daemon
 * that runs there.
 */
async function hostWithDaemon(lab, daemonEnv) {
  const host = lab.host("multi-user", { conf: `store = auto\ntrusted-users = ${USER}` });
  const directories = ["STORE", "STATE", "LOG"].map((name) => [
    `NIX_${name}_DIR`,
    join(host.store, name),
  ]);
  Object.assign(host.env, Object.fromEntries(directories));
  await host.run("nix-store", ["--init"]).ok();
  host.run("nix-daemon", [], { ...lab.places, NIX_USER_CONF_FILES: "/dev/null", ...daemonEnv });
  await until("nix-daemon", () => existsSync(join(host.env.NIX_STATE_DIR, "daemon-socket/socket")));
  return host;
}

describe.each([DEBIAN, NIX_2_26])("with $label", ({ test }) => {
  test("once the daemon is set up, root is told only the line for its own builds, and that line works", async ({
    lab,
  }) => {
    const { steps } = await lab.json("setup");
    const dropIn = steps.find(({ file }) => file?.includes("nix-daemon.service.d")).lines;
    const assignments = dropIn.flatMap(
      (line) => /^Environment="(\w+)=(.*)"$/.exec(line)?.slice(1).join("\0") ?? [],
    );
    const host = await hostWithDaemon(
      lab,
      Object.fromEntries(assignments.map((pair) => pair.split("\0"))),
    );

    const { hook } = await check(lab, "", host.env);
    expect(hook).toMatchObject({
      inUse: true,
      advice: [expect.not.stringContaining("drover setup")],
    });
    const [, line, file] = /put "(.*)" in ~\/(\S+)\.$/.exec(hook.advice[0]);
    expect(steps).toContainEqual(expect.objectContaining({ file: `~root/${file}`, lines: [line] }));
    mkdirSync(join(host.dir, file, ".."), { recursive: true });
    writeFileSync(join(host.dir, file), line);
    expect((await check(lab, "", host.env)).hook).toMatchObject({ inUse: true, advice: [] });
  });

  test("root's own hook does not hide a daemon that was not set up", async ({ lab }) => {
    const host = await hostWithDaemon(lab, {});
    const { hook } = await check(lab, "", { ...host.env, NIX_CONFIG: `build-hook = ${HOOK}` });
    expect(hook.advice).toEqual([expect.stringMatching(/^nix-daemon, .* does not use it/)]);
  });

  test("an untrusted user who names the hook is told that the daemon ignores it", async ({
    lab,
  }) => {
    const env = await startDaemon(lab.client);
    const { hook } = await check(lab, "", {
      ...env,
      NIX_CONFIG: `${env.NIX_CONFIG}\nbuild-hook = ${HOOK}`,
    });
    expect(hook).toMatchObject({
      inUse: false,
      advice: [expect.stringContaining("only from trusted-users")],
    });
  });
});

test("a stopped daemon and a forced relay are named, instead of setup and a compiler", async ({
  lab,
}) => {
  const env = {
    NIX_CONFIG: "store = daemon",
    NIX_DAEMON_SOCKET_PATH: join(lab.dir, "none"),
    DROVER_RELAY: "node",
  };
  expect((await check(lab, "", env)).hook.advice).toEqual([
    expect.stringMatching(/could not try a build.*cannot connect/),
    expect.stringContaining("DROVER_RELAY"),
  ]);
});

test("each kind of account and forced command gets its own remedy", async ({ lab }) => {
  const cases = [
    [
      lab.nixos ? "/run/current-system/sw/sbin/nologin" : "/usr/sbin/nologin",
      "ssh",
      "login shell",
      '"This account is currently not available."',
    ],
    ["false", "ssh-ng", "login shell", "exit code 1"],
    [
      "echo Welcome to the build farm; $SSH_ORIGINAL_COMMAND",
      "ssh",
      "silent",
      '"Welcome to the build farm"',
    ],
    ["nix-store --serve --write", "ssh-ng", "Use ssh:// ", "protocol mismatch"],
    ["nix-daemon --stdio", "ssh", "Use ssh-ng:// ", "protocol mismatch"],
    ["nix-store --serve", "ssh", "--serve --write", "not allowed"],
    ["/no/nix-store --serve --write", "ssh", "full path", "exit code 127"],
    [
      `NIX_DAEMON_SOCKET_PATH=${lab.dir}/none $SSH_ORIGINAL_COMMAND --store daemon`,
      "ssh",
      "Start nix-daemon",
      "connect",
    ],
  ];
  const lines = [];
  for (const [index, [command, scheme]] of cases.entries())
    lines.push(
      (await lab.builder(`b${index}`, { sshd: `ForceCommand ${command}` })).line({ scheme }),
    );
  expect((await check(lab, lines)).machines).toMatchObject(
    cases.map(([, , advice, error]) => ({
      ok: false,
      reachable: true,
      hostKey: "verified",
      advice: expect.stringContaining(advice),
      error: expect.stringContaining(error),
    })),
  );
});

test("a refused login is traced to the state of the key", async ({ lab }) => {
  const builder = await lab.builder("a");
  const [locked, open] = [join(lab.dir, "locked"), join(lab.dir, "open")];
  execFileSync("ssh-keygen", ["-q", "-t", "ed25519", "-N", "secret", "-f", locked]);
  copyFileSync(locked, open);
  chmodSync(open, 0o644);
  const cases = [
    [join(lab.dir, "none"), "There is no file"],
    [locked, "has a passphrase"],
    [open, "chmod 600"],
    [`${locked}.pub`, "names a public key"],
    [generateKey(join(lab.dir, "stranger")), "does not accept"],
  ];
  const { machines, warnings } = await check(
    lab,
    cases.map(([key]) => builder.line().replace(lab.key, key)),
  );
  expect(machines).toMatchObject(
    cases.map(([, advice]) => ({ advice: expect.stringContaining(advice) })),
  );
  expect(warnings).toContainEqual({ message: expect.stringContaining("which is a public key") });
});

test("builders on this host get no advice about SSH, and an untrusted user is named", async ({
  lab,
}) => {
  const untrusting = await untrustingBuilder(lab);
  const lines = [
    `${lab.write("file", "")}/store`,
    "localhost?remote-program=nope",
    `unix://${lab.dir}/none`,
  ];
  const { machines } = await check(lab, [...lines, untrusting.line()]);
  expect(machines).toMatchObject([
    { hostKey: null, advice: expect.stringContaining("store's path on this host") },
    { hostKey: null, advice: expect.stringContaining("correct remote-program") },
    { hostKey: null, advice: expect.stringMatching(/Start nix-daemon on this host|store ping/) },
    { ok: false, trusted: false, advice: expect.stringContaining(`Add ${USER} to trusted-users`) },
  ]);
});

test("check fails on each configuration that serve refuses, in the same words", async ({ lab }) => {
  const taken = createServer().listen(0, "127.0.0.1");
  await once(taken, "listening");
  lab.defer(() => taken.close());
  const absent = join(lab.dir, "absent");
  const configurations = [
    `gateway.secretKeyFile = "${lab.write("text", "farm:c2VjcmV0")}"`,
    `provenance.secretKeyFile = "${absent}"`,
    `logs.tokenFile = "${absent}"`,
    `caches.own = { url = "file://${lab.dir}/cache", secretKeyFile = "${absent}" }`,
    'gateway.group = "no-such-group"',
    `listen = "127.0.0.1:${taken.address().port}"`,
  ];
  for (const toml of configurations) {
    lab.write("config.toml", toml.startsWith("listen") ? toml : `listen = ""\n${toml}`);
    const refusal = await lab.drover(["serve"]).done;
    const { ok, problems } = await check(lab, lab.host("directory").store);
    expect([refusal.code, ok], toml).toEqual([1, false]);
    expect(refusal.stderr, toml).toContain(problems[0].message);
  }
});

test("a database that cannot be used fails the check", async ({ lab }) => {
  lab.configure('database = "postgres://drover@127.0.0.1:1/drover"\ndatabaseGrace = 0');
  expect(await check(lab, lab.host("directory").store)).toMatchObject({
    ok: false,
    machines: [{ ok: true }],
    problems: [{ message: expect.stringContaining("cannot use the database") }],
  });
});

test("check tries a pool against EC2, and launches nothing", async ({ lab }) => {
  const region = await Region.start(lab);
  const { api, model } = region;
  api.keyPairs.ours = readFileSync(`${lab.key}.pub`, "utf8");
  const ec2 = {
    instanceTypes: [process.arch === "arm64" ? "c7g.large" : "c7i.large"],
    keyName: "ours",
    securityGroups: ["sg-ssh"],
  };
  const login = { sshUser: "root", sshPort: 22 };
  lab.configure(region.config(login, ec2));
  expect(await check(lab, [])).toMatchObject({ ok: true, problems: [], warnings: [] });

  api.policy = RELEASED_POLICY;
  lab.configure(region.config(login, { ...ec2, spot: true }));
  expect(await lab.drover(["check", "--builders", ""]).done).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(
      "burst: the IAM policy denies ec2:DescribeSpotInstanceRequests",
    ),
    stderr: expect.stringMatching(/warning: pool burst: .*ec2:DescribeKeyPairs/),
  });
  expect(model.instances).toEqual([]);
});
