import { describe } from "vitest";
import { untrustingBuilder } from "../farm/daemon.ts";
import { SCHEMES, TRANSPORTS, test } from "../farm/fixture.ts";
import { family, freePort, readProc, signal, until } from "../farm/process.ts";

const IMPATIENT = "stallTimeout = 4";
const builtOn = (lab, { lines }) => lab.client.read(lines[0]);

describe.concurrent.each(SCHEMES)("over %s", (scheme) => {
  const column = SCHEMES.indexOf(scheme);

  test.concurrent.for([TRANSPORTS[column]])(
    "and $transport, a build leaves the lock of its own orphan",
    async ({ sshConfig }, { lab, expect }) => {
      const [a, b] = await Promise.all([
        lab.builder("a"),
        lab.builder("b"),
        lab.serve(`${IMPATIENT}\nmaxAttempts = 1\ndetachBuilds = false`),
      ]);
      lab.sshConfig(sshConfig);
      const link = await lab.link(a);
      const lines = [a.line({ scheme, port: link.port, speed: 2 }), b.line({ scheme })];
      const first = lab.build(`held "x"`, lines, { salt: "x" });
      await lab.started("x");
      link.cut();
      await first.done;

      // A new scheduler knows nothing of the orphan.
      const env = { DROVER_SOCKET: `${lab.dir}/second.sock` };
      await lab.serve(undefined, env);
      const second = lab.build(`held "x"`, lines, { salt: "x", env });
      expect(await lab.started("x", 2)).toBe("b");
      lab.release();
      expect((await second.ok()).stderr).toContain("x is waiting for a lock on");
    },
  );

  test.concurrent("waiting for a lock on the only machine is neither silence nor build time", async ({
    lab,
    expect,
  }) => {
    const [builder] = await Promise.all([
      lab.builder("a", { conf: "build-poll-interval = 1" }),
      lab.serve(IMPATIENT),
    ]);
    lab.build(`held "x"`, [], { from: builder, hook: null, maxJobs: 1, salt: "x" });
    await lab.started("x");
    const args = ["--max-silent-time", "1", "--timeout", "1"];
    const build = lab.build(`held "x"`, builder.line({ scheme }), { salt: "x", args });
    await build.says(/the only machine left/);
    await new Promise((resolve) => setTimeout(resolve, 11_000));
    lab.release();
    await build.ok();
    expect(lab.starts("x")).toEqual(["a"]);
  });

  test.concurrent("a build leaves a Nix that hangs behind a live sshd", async ({ lab, expect }) => {
    const [a, b] = await Promise.all([lab.builder("a"), lab.builder("b"), lab.serve(IMPATIENT)]);
    const build = lab.build(`held "x"`, [a.line({ scheme }), b.line({ scheme })]);
    await lab.started("x");
    signal(
      family(a.sshd.pid).filter((pid) => /^nix-/.test(readProc(pid, "cmdline"))),
      "SIGSTOP",
    );
    expect(await lab.started("x", 2)).toBe("b");
    lab.release();
    expect((await build.ok()).stderr).toContain("its Nix has stopped working");
  });

  test.concurrent.for(["a shell", "a forced command"])(
    "a silent build stays on a machine with %s",
    async (kind, { lab, expect }) => {
      const [a, b] = await Promise.all([
        lab.builder("a"),
        lab.builder("b"),
        lab.serve("stallTimeout = 2"),
      ]);
      if (kind !== "a shell") await a.forceCommand(scheme);
      const build = await lab
        .build(`job "x" "sleep 8; cat /whoami > $out"`, [a.line({ scheme }), b.line({ scheme })])
        .ok();
      expect([builtOn(lab, build), build.stderr]).toEqual([
        "a",
        expect.not.stringMatching(/lock|could not build/),
      ]);
    },
  );
});

test.concurrent("without a shell there, a silent build is taken to wait for its own orphan", async ({
  lab,
  expect,
}) => {
  const [a, b, scheduler] = await Promise.all([
    lab.builder("a"),
    lab.builder("b"),
    lab.serve(`${IMPATIENT}\nmaxAttempts = 1`),
  ]);
  const link = await lab.link(await a.forceCommand("ssh"));
  const build = () =>
    lab.build(`held "x"`, [a.line({ port: link.port, speed: 2 }), b.line()], { salt: "x" });
  const first = build();
  await lab.started("x");
  link.cut();
  await Promise.all([first.done, scheduler.says(/machine is back/)]);
  build();
  expect(await lab.started("x", 2)).toBe("b");
});

test.concurrent("the only machine gets time to come back", async ({ lab, expect }) => {
  const builder = await lab.builder("a");
  const build = lab.build(`held "x"`, builder.line());
  await lab.started("x");
  await builder.die();
  await build.says(/Waiting up to 60 s for it to return/);
  await builder.start();
  lab.release();
  expect(builtOn(lab, await build.ok())).toBe("a");
});

test.concurrent("that time is limited by reconnectGrace", async ({ lab, expect }) => {
  const [builder] = await Promise.all([lab.builder("a"), lab.serve("reconnectGrace = 2")]);
  const build = lab.build(`held "x"`, builder.line());
  await lab.started("x");
  await builder.die();
  expect((await build.done).stderr).toMatch(/up to 2 s.*no machine can build.*it is down/s);
});

test.concurrent("120 unreachable machines do not hide a live one", async ({ lab, expect }) => {
  const [builder, port] = await Promise.all([lab.builder("a"), freePort()]);
  const dead = Array.from({ length: 120 }, (_, n) =>
    builder.line({ port, speed: 2 }).replace("127.0.0.1", `127.0.1.${n + 1}`),
  );
  expect(
    builtOn(
      lab,
      await lab
        .build(`where "x"`, `@${lab.write("machines", [...dead, builder.line()].join("\n"))}`)
        .ok(),
    ),
  ).toBe("a");
});

test.concurrent("behind a daemon, output without a newline breaks a silence, and a real one is ended", async ({
  lab,
  expect,
}) => {
  const [builder] = await Promise.all([
    untrustingBuilder(lab, "", "trusted-users = *"),
    lab.serve(IMPATIENT),
  ]);
  const build = (script) =>
    lab.build(`job "x" "${script}; echo > $out"`, builder.line({ jobs: 2 }), {
      args: ["--max-silent-time", "1"],
    }).done;
  const [dots, silent] = await Promise.all([
    build("for i in $(seq 40); do printf .; sleep 0.2; done"),
    build("sleep 600"),
  ]);
  expect([dots.code, silent.stderr]).toEqual([0, expect.stringContaining("1 seconds of silence")]);
});

test.concurrent.for(TRANSPORTS)(
  "over $transport, a kept login that has died is replaced",
  async ({ sshConfig }, { lab, expect }) => {
    const builder = await lab.builder("a");
    const link = await lab.link(builder);
    lab.alias([{ ...builder, port: link.port }], sshConfig && "ServerAliveInterval 60");
    await lab.build(`where "x"`, "a").ok();
    await until(
      "the session to end",
      () => !builder.commands.some((command) => command.includes("--serve")),
    );
    link.abandon();
    expect((await lab.build(`where "y"`, "a").ok()).stderr).not.toContain("could not build");
  },
);

test.concurrent("commands with different environments do not pile up logins", async ({
  lab,
  expect,
}) => {
  const builder = await lab.builder("a");
  for (const JOB of ["1", "2", "3", "4"])
    await lab.build(`where "x"`, builder.line(), { env: { JOB } }).ok();
  expect(await until("logins to end", () => builder.commands.length <= 3)).toBe(true);
});
