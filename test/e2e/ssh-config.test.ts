import { existsSync, readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { describe, expect } from "vitest";
import { NIXOS, sharingService, TRANSPORTS } from "../farm/fixture.ts";
import { DROVER, HOOK } from "../farm/lab.ts";
import { freePort, until } from "../farm/process.ts";
import { SYSTEM } from "../farm/ssh-builder.ts";

/** Makes `ssh` note the settings with which each session really starts. */
function recordEffectiveSettings(lab) {
  const ssh = `${lab.program("ssh")} -F ${lab.dir}/ssh_config`;
  lab.script(
    "ssh",
    `case "$*" in *--serve*) ${ssh} -G "$@" > ${lab.dir}/effective;; esac; exec ${ssh} "$@"`,
  );
  return () =>
    Object.fromEntries(
      [...readFileSync(`${lab.dir}/effective`, "utf8").matchAll(/^(\S+) (.*)$/gm)].map((m) =>
        m.slice(1),
      ),
    );
}

const test = sharingService();

describe("ssh_config", () => {
  test.for([
    [
      "AddressFamily inet",
      { serveraliveinterval: "10", connecttimeout: "10", controlmaster: "auto" },
    ],
    ["AddressFamily inet\nBatchMode yes", { serveraliveinterval: "10" }],
    ["AddressFamily inet\nHost other\nServerAliveInterval 0", { serveraliveinterval: "10" }],
    ["ServerAliveInterval 60", { serveraliveinterval: "60", serveralivecountmax: "3" }],
    ["ServerAliveInterval 0", { serveraliveinterval: "0" }],
    ["ServerAliveCountMax 15", { serveraliveinterval: "10", serveralivecountmax: "15" }],
    ["ConnectTimeout 90", { connecttimeout: "90" }],
    ["ControlMaster no", { controlmaster: "false" }],
    ["Ciphers aes256-ctr", { ciphers: "aes256-ctr" }],
    ["ForwardAgent yes", { forwardagent: "yes" }],
    ["TCPKeepAlive no", { tcpkeepalive: "no" }],
  ])("with %j, ssh runs with %j", async ([config, expected], { lab }) => {
    const effective = recordEffectiveSettings(lab);
    lab.alias([await lab.builder("a")], config);
    await lab.build(`where "x"`, "a").ok();
    expect(effective()).toMatchObject(expected);
  });
});

NIXOS.test(
  "a link that is silent for as long as ssh_config allows does not end a build or an upload",
  async ({ lab }) => {
    const [builder] = await Promise.all([
      lab.builder("a"),
      lab.serve('keepAliveTimeout = 1\nstallTimeout = "500ms"'),
    ]);
    const link = await lab.link(builder);
    lab.alias([{ ...builder, port: link.port }], "ServerAliveInterval 60\nServerAliveCountMax 15");
    link.after("sent", 500_000, () => link.pause(3000));
    const build = lab.build(`held "x"`, "a");
    await lab.started("x");
    await link.pause(3000);
    lab.release();
    expect((await build.ok()).stderr).not.toContain("could not build");
  },
);

test("a RemoteForward is there during each build", async ({ lab }) => {
  const server = createServer((socket) => socket.end("tunnelled")).listen(
    await freePort(),
    "127.0.0.1",
  );
  lab.defer(() => server.close());
  const port = await freePort();
  lab.alias(
    [await lab.builder("a")],
    `RemoteForward 127.0.0.1:${port} 127.0.0.1:${server.address().port}`,
  );
  const build = lab.build(`heldWith { input = where "first"; } "x"`, "a");
  await lab.started("x");
  expect(await text(connect(port, "127.0.0.1"))).toBe("tunnelled");
  lab.release();
  await build.ok();
});

NIXOS.test(
  "ControlMaster auto starts the user's own master, and a LocalCommand may print",
  async ({ lab }) => {
    const master = join(lab.dir, "master");
    const local = `PermitLocalCommand yes\nLocalCommand echo hello; touch ${lab.dir}/ran`;
    lab.alias(
      [await lab.builder("a")],
      `ControlMaster auto\nControlPath ${master}\nControlPersist 30\n${local}`,
    );
    await lab.build(`where "x"`, "a").ok();
    expect([master, `${lab.dir}/ran`].map(existsSync)).toEqual([true, true]);
  },
);

test("a key that the system's known_hosts revokes is refused, even from column 8", async ({
  lab,
}) => {
  const builder = await lab.builder("a");
  lab.sshConfig(`GlobalKnownHostsFile ${lab.write("global", `@revoked * ${builder.publicKey}\n`)}`);
  expect((await lab.build(`where "x"`, builder.line()).done).stderr).toMatch(/revoked/i);
  expect(builder.logins).toBe(0);
});

describe.each(TRANSPORTS)("over $transport", ({ transport, sshConfig }) => {
  test.for([
    ["Drover", HOOK],
    ["the stock hook", null],
  ])("%s sends each command's own variables", async ([, hook], { lab }) => {
    const program = lab.script(
      "noting",
      `echo "$FARM_TOKEN" >> ${lab.dir}/tokens; exec nix-store "$@"`,
    );
    lab.alias(
      [await lab.builder("a", { sshd: "AcceptEnv FARM_*" })],
      `${sshConfig}\nSendEnv FARM_*`,
    );
    for (const FARM_TOKEN of ["one", "two"]) {
      await lab
        .build(`where "x"`, `ssh://a?remote-program=${program} ${SYSTEM}`, {
          hook,
          env: { FARM_TOKEN },
        })
        .ok();
    }
    expect(readFileSync(`${lab.dir}/tokens`, "utf8")).toBe("one\ntwo\n");
  });

  test("commands share a login until ssh_config changes", async ({ lab }) => {
    const [a, b] = await lab.builders("a", "b");
    const builtOn = async () =>
      lab.client.read((await lab.build(`where "x"`, `a ${SYSTEM} - 2`).ok()).lines[0]);
    lab.alias([a], sshConfig);
    expect([await builtOn(), await builtOn(), a.logins]).toEqual(["a", "a", 1]);
    lab.alias([{ ...b, name: "a" }], sshConfig);
    expect(await builtOn()).toBe("b");
    expect((await lab.json("check", "--builders", "a")).machines[0].via).toContain(transport);
  });

  NIXOS.test("a scheduler that stops leaves no login behind", async ({ lab }) => {
    const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
    lab.alias([builder], sshConfig);
    await lab.build(`where "x"`, "a").ok();
    scheduler.child.kill("SIGTERM");
    await scheduler.ok();
    expect(await until("the login to end", () => builder.commands.length === 1)).toBe(true);
  });
});

NIXOS.test("under ulimit -v, commands work and builds go over OpenSSH", async ({ lab }) => {
  const builder = await lab.builder("a");
  const via = ["sh", "-c", 'ulimit -v 4000000 && exec "$@"', "-"];
  const drover = (...args) =>
    lab.client.run("sh", [...via.slice(1), DROVER, ...args], lab.places).ok();
  expect((await drover("machines", "--builders", builder.line())).stderr).toBe("");
  expect((await drover("check", "--builders", builder.line())).stdout).toContain("ulimit -v");
  const scheduler = lab.client.run("sh", [...via.slice(1), DROVER, "serve"], lab.places);
  await until(
    "the scheduler",
    () => scheduler.stderr.includes('"listening"') || scheduler.code !== undefined,
  );
  const { lines } = await lab.build("chain 3", builder.line()).ok();
  expect(await lab.client.isValid(lines[0])).toBe(true);
  await scheduler.says(/cannot write the history/);
  await lab.build(`where "x"`, builder.line()).ok();
  expect(scheduler.code).toBeUndefined();
});
