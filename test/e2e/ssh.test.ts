import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { describe, expect } from "vitest";
import { AutoTransport } from "../../src/ssh/index.ts";
import { systemClock } from "../../src/time/index.ts";
import { debianTest, sharingService } from "../farm/fixture.ts";
import { until } from "../farm/process.ts";
import { generateKey, SYSTEM, USER } from "../farm/ssh-builder.ts";

function transportTo(lab, builder, overrides, env) {
  const destination = {
    host: builder.address,
    port: builder.port,
    user: USER,
    sshKey: lab.key,
    hostKey: builder.hostKey,
  };
  const options = {
    env: { ...lab.client.env, ...env },
    clock: systemClock,
    connectTimeoutMs: 10_000,
    deadAfterMs: 10_000,
  };
  const transport = new AutoTransport({ ...destination, ...overrides }, options);
  lab.defer(() => transport.close());
  return transport;
}

const run = (transport, command, input = "") =>
  transport.run(command, async (channel) => {
    channel.stdin.on("error", () => {}).end(input);
    const [stdout, stderr, ended] = await Promise.all([
      text(channel.stdout),
      text(channel.stderr),
      channel.ended,
    ]);
    if (ended === "exit code 255") throw new Error(stderr);
    return { stdout, stderr, ended };
  });

describe.each([
  { client: "ssh2", env: {} },
  { client: "OpenSSH", env: { NIX_SSHOPTS: "-o 'Compression no'" } },
])("$client", ({ client, env }) => {
  // The transport runs in this process, which is on no NixOS host.
  const test = debianTest;

  test("carries all three streams and the exit code", async ({ lab }) => {
    const transport = transportTo(lab, await lab.builder("a"), {}, env);
    const input = "x".repeat(5_000_000);
    const { stdout, stderr, ended } = await run(transport, "cat; echo oops >&2; exit 3", input);
    expect([stdout === input, stderr, ended]).toEqual([true, "oops\n", "exit code 3"]);
    expect(transport.client).toMatch(new RegExp(`^${client}`));
  });

  test("refuses a host whose key is not the pinned one, even if known_hosts has it", async ({
    lab,
  }) => {
    const [a, b] = await lab.builders("a", "b");
    lab.write("known_hosts", `[127.0.0.1]:${a.port} ${a.publicKey}\n`);
    await expect(run(transportTo(lab, a, { hostKey: b.hostKey }, env), "true")).rejects.toThrow(
      /Host key verification failed/,
    );
    expect(a.logins).toBe(0);
  });

  test("finds a host in a hashed known_hosts, and refuses an unknown one without asking", async ({
    lab,
  }) => {
    const [a, b] = await lab.builders("a", "b");
    execFileSync(
      "ssh-keygen",
      ["-qHf", lab.write("known_hosts", `[127.0.0.1]:${a.port} ${a.publicKey}\n`)],
      {
        stdio: "ignore",
      },
    );
    const known = transportTo(lab, a, { hostKey: undefined }, env);
    expect((await run(known, "echo in")).stdout).toBe("in\n");
    expect(known.client).toMatch(new RegExp(`^${client}`));
    await expect(run(transportTo(lab, b, { hostKey: undefined }, env), "true")).rejects.toThrow(
      /Host key verification failed/,
    );
  });

  test("passes on ssh's complaint about a wrong key", async ({ lab }) => {
    const transport = transportTo(
      lab,
      await lab.builder("a"),
      { sshKey: generateKey(join(lab.dir, "wrong")) },
      env,
    );
    await expect(run(transport, "true")).rejects.toThrow(/Permission denied \(publickey\)/);
  });

  test("stays within the server's limits on sessions and start-ups", async ({ lab }) => {
    const transport = transportTo(
      lab,
      await lab.builder("a", { sshd: "MaxSessions 2\nMaxStartups 3" }),
      {},
      env,
    );
    const results = await Promise.all(
      Array.from({ length: 10 }, (_, n) => run(transport, `sleep 0.1; echo ${n}`)),
    );
    expect(results.map(({ stdout }) => Number(stdout))).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 8, 9]);
  });

  test("hangs up on a command", async ({ lab }) => {
    const transport = transportTo(lab, await lab.builder("a"), {}, env);
    const greet = (opened) => once(opened.stdout, "data").then(() => opened);
    const channel = await transport.run(`echo up; cat; touch ${lab.dir}/down`, greet);
    channel.close();
    expect(await until("the command to end", () => existsSync(`${lab.dir}/down`))).toBe(true);
  });
});

describe("the user's own configuration", () => {
  const test = sharingService();
  const builds = async (lab, line, env) =>
    lab.client.read((await lab.build(`where "x"`, line, { env }).ok()).lines[0]);
  const alias = (name, builder) =>
    `Host ${name}\nHostName 127.0.0.1\nPort ${builder.port}\nIdentityFile ${builder.lab.key}\n`;
  const know = (lab, ...hosts) =>
    lab.write(
      "known_hosts",
      hosts.map((host) => `[127.0.0.1]:${host.port} ${host.publicKey}\n`).join(""),
    );

  test("an alias from an Include, and a ProxyJump", async ({ lab }) => {
    const [a, b] = await lab.builders("a", "b");
    know(lab, a, b);
    lab.sshConfig(
      `Include ${lab.write("included", `${alias("near", a)}${alias("far", b)}ProxyJump near\n`)}`,
    );
    expect([await builds(lab, "near"), await builds(lab, "ssh-ng://far")]).toEqual(["a", "b"]);
    expect(a.logins).toBe(2);
  });

  test("a key that only the hook's agent holds", async ({ lab }) => {
    const a = await lab.builder("a");
    const env = { SSH_AUTH_SOCK: join(lab.dir, "agent") };
    lab.client.run("ssh-agent", ["-D", "-a", env.SSH_AUTH_SOCK]);
    await until("the agent", () => existsSync(env.SSH_AUTH_SOCK));
    await lab.client.run("ssh-add", [lab.key], env).ok();
    expect(await builds(lab, `${a.uri()} ${SYSTEM} - 1 1 - - ${a.hostKey}`, env)).toBe("a");
  });

  test("user and host certificates", async ({ lab }) => {
    const [authority, user, hostKeyFile] = ["ca", "user", "host"].map((name) =>
      generateKey(join(lab.dir, name)),
    );
    execFileSync("ssh-keygen", ["-qs", authority, "-I", "user", "-n", USER, `${user}.pub`]);
    execFileSync("ssh-keygen", ["-qs", authority, "-I", "host", "-h", `${hostKeyFile}.pub`]);
    const sshd = `TrustedUserCAKeys ${authority}.pub\nHostCertificate ${hostKeyFile}-cert.pub`;
    const a = await lab.builder("a", { sshd, hostKeyFile });
    lab.write("known_hosts", `@cert-authority * ${execFileSync("cat", [`${authority}.pub`])}`);
    expect(await builds(lab, `${a.uri()} ${SYSTEM} ${user}`)).toBe("a");
  });

  test("a ControlMaster that the user started", async ({ lab }) => {
    const a = await lab.builder("a");
    know(lab, a);
    lab.sshConfig(`${alias("near", a)}ControlPath ${lab.dir}/master\n`);
    lab.client.run("ssh", ["-MN", "near"]);
    await until("the master", () => existsSync(`${lab.dir}/master`));
    lab.sshConfig(`Host near\nHostName 127.0.0.1\nPort ${a.port}\nControlPath ${lab.dir}/master\n`);
    expect([await builds(lab, "near"), a.logins]).toEqual(["a", 1]);
  });

  test("a refused login names the host and the local user", async ({ lab }) => {
    const a = await lab.builder("a");
    const { stderr } = await lab.build(
      `where "x"`,
      `${a.uri()} ${SYSTEM} /nonexistent 1 1 - - ${a.hostKey}`,
    ).done;
    expect(stderr).toMatch(new RegExp(`Permission denied.*127.0.0.1 as local user ${USER}`));
  });
});
