import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { debianTest, NIXOS, SCHEMES, sharingService, test } from "../farm/fixture.ts";
import { ROOT } from "../farm/lab.ts";
import { until } from "../farm/process.ts";
import { SYSTEM } from "../farm/ssh-builder.ts";

const IMPATIENT = 'connectTimeout = "3s"\nkeepAliveTimeout = "2s"\nstallTimeout = "30s"';
const MB = 1_000_000;

const builtOn = (lab, { lines }) => lines.map((path) => lab.client.read(path).split("\n")[0]);
const timesMarkedDown = (scheduler) => scheduler.stderr.match(/"machine benched"/g)?.length ?? 0;

describe.each(["dies", "freezes"])("a builder that %s", (fate) => {
  const test = sharingService(IMPATIENT);
  const cases = ["upload", "build", "download"].map((phase, i) => ({
    phase,
    scheme: SCHEMES[(i + fate.length) % 2],
  }));
  test.for(cases)(
    "during $phase over $scheme loses its build to another",
    async ({ phase, scheme }, { lab }) => {
      const [a, b] = await lab.builders("a", "b");
      const before = timesMarkedDown(lab.service);
      const link = await lab.link(a);
      const strike = () => (fate === "dies" ? a.die() : a.freeze());
      if (phase !== "build") link.after(phase === "upload" ? "sent" : "received", MB, strike);
      const script = `cat /whoami >> /gate/x.started; while [ ! -e /gate/all.go ]; do sleep 0.03; done
      cat /whoami > $out; head -c ${20 * MB} /dev/zero >> $out`;
      const build = lab.build(`job "x" "${script}"`, [
        a.line({ scheme, port: link.port }),
        b.line({ scheme }),
      ]);
      if (phase === "build") await lab.started("x").then(strike);
      lab.release();

      expect(builtOn(lab, await build.ok())).toEqual(["b"]);
      expect(build.stderr).toContain(`'${a.uri({ scheme, port: link.port })}' could not build`);
      expect(timesMarkedDown(lab.service)).toBeGreaterThan(before);
    },
  );
});

test("a builder that drops packets costs one timeout, and returns when it answers again", async ({
  lab,
}) => {
  const [a, b, scheduler] = await Promise.all([
    lab.builder("a"),
    lab.builder("b"),
    lab.serve(IMPATIENT),
  ]);
  const link = await lab.link(a);
  link.dropping = true;
  const lines = [a.line({ port: link.port, speed: 9 }), b.line()];
  const { stderr } = await lab.build("chain 5", lines).ok();
  expect(stderr.match(/could not build.*no answer in 3 s/g)).toHaveLength(1);

  link.dropping = false;
  await scheduler.says(/machine is back/);
  expect(builtOn(lab, await lab.build(`where "x"`, lines).ok())).toEqual(["a"]);
});

test("with every builder down or broken, the build fails with each one's reason", async ({
  lab,
}) => {
  const [down, up] = await lab.builders("down", "up");
  await down.die();
  const programs = [
    "/no/such/nix-store",
    lab.script("chatty", "echo Welcome!"),
    lab.script("crashing", "echo segfault >&2; exit 7"),
  ];
  const lines = [
    down.line(),
    ...programs.map((program) => up.line({ query: `remote-program=${program}` })),
  ];
  const { code, stderr } = await lab.build(`where "x"`, lines).done;

  expect(code).toBe(1);
  const verdict = stderr.slice(stderr.indexOf("no machine can build"));
  for (const reason of [
    "Connection refused",
    "No such file",
    "Does a login script print",
    "segfault (exit code 7)",
  ]) {
    expect(verdict).toContain(reason);
  }
});

test("with every builder down, builds run locally where they can", async ({ lab }) => {
  const builder = await lab.builder("a");
  await builder.die();
  const build = await lab
    .build(`job "top" "echo logged; cat \${where "x"} > $out"`, builder.line(), { maxJobs: 1 })
    .ok();
  expect(builtOn(lab, build)).toEqual(["client"]);
  expect(build.stderr).toContain("locally, because");
});

test("a builder that keeps breaking off is given up on", async ({ lab }) => {
  const [builder] = await Promise.all([lab.builder("a"), lab.serve("maxAttempts = 2")]);
  const build = lab.build(`held "x"`, builder.line());
  for (const attempt of [1, 2]) {
    await lab.started("x", attempt);
    builder.dropSessions();
  }
  expect((await build.done).stderr).toContain("giving up after 2 attempts");
  expect(lab.starts("x")).toHaveLength(2);
});

test("a machine whose Nix turns a build down passes it on, and stays in use", async ({ lab }) => {
  const [a, b] = await Promise.all([
    lab.builder("a", { conf: "system-features =" }),
    lab.builder("b"),
  ]);
  const lines = [a.line({ features: "kvm", speed: 2 }), b.line({ features: "kvm" })];
  const top = `job "top" "echo $(cat \${whereWith { requiredSystemFeatures = [ "kvm" ]; } "x"} /whoami) > $out"`;
  expect(builtOn(lab, await lab.build(top, lines).ok())).toEqual(["b a"]);
});

describe.each(SCHEMES)("over %s", (scheme) => {
  const nix = scheme === "ssh" ? "nix-store" : "nix-daemon";
  const test = sharingService();

  test.for([
    ["upload", "1m"],
    ["build", "12m"],
  ])(
    "a builder that runs out of disk during %s loses its build to another",
    async ([, size], { lab }) => {
      const [a, b] = await lab.builders("a", "b");
      const logged = lab.service.stderr.length;
      const program = lab.script(
        "cramped",
        `exec unshare -Urm sh -c 'mount -t tmpfs -o size=${size} none ${a.store} && exec unshare -U --map-user=1 --map-group=1 ${nix} "$@" --store ${a.store}' - "$@"`,
      );
      const script = `cat /whoami > $out; head -c ${20 * MB} /dev/zero >> $out`;
      const build = lab.build(`job "x" "${script}"`, [
        a.line({ scheme, query: `remote-program=${program}` }),
        b.line(),
      ]);
      expect(builtOn(lab, await build.ok())).toEqual(["b"]);
      expect(lab.service.stderr.slice(logged)).toContain('"cause":"disk-full"');
    },
  );

  test("a builder that collects garbage all the time loses nothing", async ({ lab }) => {
    const builder = await lab.builder("a");
    await builder.verify();
    const collector = builder.run("sh", ["-c", "while :; do nix-store --gc; done"]);
    await collector.says(/deleting unused links/);
    const { stderr } = await lab
      .build(`[ (chain 8) ] ++ many 6 (i: where "x\${i}")`, builder.line({ scheme, jobs: 3 }))
      .ok();
    expect(stderr).not.toContain("could not build");
  });

  NIXOS.test(
    "a silent build outlasts every timeout, and a transfer without progress does not",
    async ({ lab }) => {
      const [a, b] = await Promise.all([
        lab.builder("a"),
        lab.builder("b"),
        lab.serve('keepAliveTimeout = "2s"\nstallTimeout = "2s"'),
      ]);
      const program = lab.script(
        "stuck",
        `{ dd bs=1 count=2000; sleep 60; } 2>/dev/null | ${nix} "$@"`,
      );
      const lines = [a.line({ scheme, query: `remote-program=${program}` }), b.line({ scheme })];
      const build = await lab.build(`job "x" "sleep 3; cat /whoami > $out"`, lines).ok();
      expect(builtOn(lab, build)).toEqual(["b"]);
      expect(build.stderr.match(/could not build.*/g)).toEqual([
        expect.stringContaining("no progress for"),
      ]);
    },
  );

  test.for([
    ["timeout", "1", "while :; do echo tick; sleep 0.1; done", /timed out after 1 seconds/],
    ["max-silent-time", "1", "sleep 600", /timed out after 1 seconds/],
    ["max-build-log-size", "1000", "yes", /more than 1000 bytes/],
  ])(
    "%s stops the build, which is not retried",
    async ([option, value, script, message], { lab }) => {
      const [a, b] = await lab.builders("a", "b");
      const body = `job "x" "cat /whoami >> /gate/x.started; ${script}"`;
      const { code, stderr } = await lab.build(body, [a.line({ scheme }), b.line()], {
        args: ["--option", option, value],
      }).done;
      expect(code).not.toBe(0);
      expect(stderr).toMatch(message);
      expect(lab.starts("x")).toEqual(["a"]);
      await until(
        "the builder to stop",
        () => !a.commands.some((command) => command.includes("x.started")),
      );
    },
  );

  test.for(["SIGINT", "SIGKILL"])(
    "%s to the client stops the remote build and frees its slot",
    async (signal, { lab }) => {
      const builder = await lab.builder("a");
      const first = lab.build(`held "x"`, builder.line({ scheme }));
      await lab.started("x");
      const second = lab.build(`where "y"`, builder.line({ scheme }));
      await second.says(/building/);
      first.child.kill(signal);
      expect(builtOn(lab, await second.ok())).toEqual(["a"]);
      await until(
        "the builder to stop",
        () => !builder.commands.some((command) => command.includes("x.started")),
      );
    },
  );
});

test("time in the queue does not count toward the timeout", async ({ lab }) => {
  const builder = await lab.builder("a");
  const { lines } = await lab
    .build(`many 5 (i: job "x\${i}" "sleep 0.6; echo > $out")`, builder.line(), {
      args: ["--timeout", "2"],
    })
    .ok();
  expect(lines).toHaveLength(5);
});

test("a fixed output with the wrong hash is not retried", async ({ lab }) => {
  const lines = (await lab.builders("a", "b")).map((builder) => builder.line());
  const attrs = `{ outputHashAlgo = "sha256"; outputHash = "${"1".repeat(64)}"; }`;
  lab.release();
  expect((await lab.build(`heldWith ${attrs} "x"`, lines).done).stderr).toContain("hash mismatch");
  expect(lab.starts("x")).toEqual(["a"]);
});

test("SIGKILL of the scheduler in mid-import leaves no valid half of a path", async ({ lab }) => {
  const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
  const link = await lab.link(builder);
  link.after("received", 10 * MB, () => scheduler.child.kill("SIGKILL"));
  const build = lab.build(
    `job "x" "head -c ${30 * MB} /dev/zero > $out"`,
    builder.line({ port: link.port }),
  );
  expect(lab.client.read((await build.ok()).lines[0])).toHaveLength(30 * MB);
  expect(scheduler.code).toBe("SIGKILL");
});

test("SIGTERM lets running and queued builds finish", async ({ lab }) => {
  const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
  const build = lab.build(`many 2 (i: held "x\${i}")`, builder.line());
  await build.says(/building.*x0[\s\S]*building.*x1/);
  scheduler.child.kill("SIGTERM");
  await scheduler.says(/draining/);
  lab.release();
  expect(builtOn(lab, await build.ok())).toEqual(["a", "a"]);
  await scheduler.ok();
});

debianTest("two clients that want one derivation both get it, from one build", async ({ lab }) => {
  const builder = await lab.builder("a");
  const start = (from) =>
    lab.build(`held "x"`, builder.line({ jobs: 3 }), {
      salt: "x",
      from,
      args: ["--option", "build-poll-interval", "1"],
    });
  const first = start(lab.client);
  await lab.started("x");
  const others = [start(lab.client), start(lab.host("elsewhere"))];
  await Promise.all([others[0].says(/waiting for lock/), others[1].says(/building/)]);
  lab.release();
  await Promise.all([first, ...others].map((build) => build.ok()));
  expect(lab.starts("x")).toEqual(["a"]);
});

describe("a lying builder", () => {
  const test = sharingService("maxAttempts = 1");
  const fixed = `{ outputHashAlgo = "sha256"; outputHash = "${execFileSync("sh", ["-c", "echo honest-contents | sha256sum"]).toString().slice(0, 64)}"; }`;
  const floating = `{ __contentAddressed = true; outputHashMode = "recursive"; outputHashAlgo = "sha256"; }`;

  test.for([
    ["corrupt", "{ }", /hash mismatch/],
    ["truncated", "{ }", /stopped answering/],
    ["absurd-length", "{ }", /longer than announced|absurd/],
    ["consistent-forgery", fixed, /ca hash mismatch/],
    ["other-path", "{ }", /nobody asked for/],
    ["other-path", floating, /does not match its content address|does not have/],
    ["stray-reference", "{ }", /refers to .* which nobody asked for/],
  ])("(%s, %#) gets nothing imported", async ([lie, attrs, complaint], { lab }) => {
    const store = lab.host("a").store;
    const program = lab.script(
      "tampering",
      `exec ${process.execPath} ${join(ROOT, "test/farm/tampering-builder.js")} ${lie} nix-store "$@"`,
    );
    const line = `ssh://localhost?remote-program=${program}&remote-store=${store} ${SYSTEM} - 1 1 ca-derivations`;
    const { code, stderr } = await lab.build(
      `jobWith ${attrs} "prize" "echo honest-contents $unset > $out; : \${busybox}"`,
      line,
    ).done;

    expect(code).not.toBe(0);
    expect(stderr).toMatch(complaint);
    expect((await lab.client.run("nix", ["path-info", "--all"]).ok()).stdout).not.toMatch(
      /-prize$/m,
    );
  });
});

test("a retry waits for another machine rather than go back to the one that broke it off", async ({
  lab,
}) => {
  const [good, bad, scheduler] = await Promise.all([
    lab.builder("good"),
    lab.builder("bad"),
    lab.serve(),
  ]);
  const build = lab.build(`[ (held "x0") (held "x1") ]`, [good.line(), bad.line()]);
  await lab.started("x1");
  bad.dropSessions();
  await scheduler.says(/machine is back/);
  lab.release();
  await build.ok();
  expect(lab.starts("x1")).toEqual(["bad", "good"]);
});

test("an output that Nix cannot store is not built again", async ({ lab }) => {
  const lines = (await lab.builders("a", "b")).map((builder) => builder.line());
  const { stderr } = await lab.build(
    `job "x" "cat /whoami >> /gate/x.started; busybox mkfifo $out"`,
    lines,
  ).done;
  expect([stderr, lab.starts("x")]).toEqual([expect.stringContaining("unsupported type"), ["a"]]);
});

debianTest(
  "a client whose store is the builder does not deadlock with another that wants the same derivation",
  async ({ lab }) => {
    const builder = await lab.builder("a");
    const blocker = lab.build(`held "blocker"`, builder.line());
    await lab.started("blocker");
    const builds = [blocker];
    for (const from of [lab.client, builder]) {
      builds.push(lab.build(`where "x"`, builder.line(), { salt: "x", from, args: ["-v"] }));
      await builds.at(-1).says(/waiting for a free slot/);
    }
    lab.release();
    expect((await Promise.all(builds.map(({ done }) => done))).map(({ code }) => code)).toEqual([
      0, 0, 0,
    ]);
  },
);

test("a scheduler that takes over counts the builds of the one that is draining", async ({
  lab,
}) => {
  const [builder, first] = await Promise.all([lab.builder("a"), lab.serve()]);
  const running = lab.build(`held "x"`, builder.line());
  await lab.started("x");
  first.child.kill("SIGTERM");
  await first.says(/draining/);
  const next = lab.build(`where "y"`, builder.line(), { args: ["-v"] });
  await next.says(/waiting for a free slot/);
  lab.release();
  expect(builtOn(lab, await next.ok())).toEqual(builtOn(lab, await running.ok()));
});
