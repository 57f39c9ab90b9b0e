import { once } from "node:events";
import { mkdirSync, readdirSync, rmSync, symlinkSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { stripVTControlCharacters } from "node:util";
import { describe, expect } from "vitest";
import { debianTest, NIX_2_26, NIXOS, test } from "../farm/fixture.ts";
import { DROVER, HOOK, ROOT } from "../farm/lab.ts";
import { until } from "../farm/process.ts";
import { SYSTEM } from "../farm/ssh-builder.ts";

const BIG = `job "big" "head -c 20000000 /dev/zero > $out"`;
const ESCAPE = "\u001b";

const onTerminal = (lab, command) =>
  lab.client.run("script", ["-qefc", `stty cols 400 rows 50; ${command}`, "/dev/null"], {
    ...lab.places,
    TERM: "xterm",
  });

/** Holds the link up after so many bytes, until the returned function is called. */
function pauseAfter(link, counter, bytes) {
  return new Promise((paused) => link.after(counter, bytes, () => new Promise(paused)));
}

test("every command has examples in its help", async ({ lab }) => {
  const names = [
    ...(await lab.drover(["--help"]).ok()).stdout.matchAll(/^ {2}(?!help)([a-z]+) /gm),
  ].map(([, name]) => name);
  expect(names).toEqual(
    expect.arrayContaining(["status", "check", "why", "builds", "drain", "resume"]),
  );
  // One process shows them all, since Node takes longer to start than to answer.
  const script = `const { main } = await import("${ROOT}dist/bundle/main.js");
    process.exit = () => { throw new Error("exit"); };
    for (const name of ${JSON.stringify(names)}) {
      process.argv = ["node", "drover", name, "--help"];
      await main().catch(() => {});
    }`;
  const { stdout } = await lab.client.run("node", [lab.write("help.mjs", script)]).ok();
  for (const name of names) expect(stdout).toContain(`Examples:\n  drover ${name}`);
  expect((await lab.drover(["builds", "--since", "yesteryear"]).done).code).toBe(2);
});

test("status shows machines, phases, progress and the queue, in colour only on a terminal", async ({
  lab,
}) => {
  expect((await lab.drover(["status"]).done).code).toBe(3);
  const builder = await lab.builder("a");
  const link = await lab.link(builder);
  const paused = pauseAfter(link, "sent", 500_000);
  const build = lab.build(`many 3 (i: where "x\${i}")`, builder.line({ port: link.port }));
  const resume = await paused;

  expect(await lab.json("status")).toMatchObject({
    machines: [{ uri: builder.uri({ port: link.port }), state: "up", load: 1, slots: 1 }],
    builds: [
      { name: "x0", phase: "upload", progress: { done: expect.any(Number) } },
      { phase: "queue" },
      { phase: "queue" },
    ],
    queue: [{ system: SYSTEM, queued: 2 }],
  });
  const watch = lab.drover(["status", "--watch"]);
  await until(
    "two reports",
    () => watch.stdout.match(/x0 .* upload .* of 1\.\d MiB/g)?.length >= 2,
  );
  expect(watch.stdout).not.toContain(ESCAPE);
  expect((await onTerminal(lab, `${DROVER} status`).ok()).stdout).toContain(`${ESCAPE}[32mup`);
  resume();
  await build.ok();
});

test("check tells what is wrong with each machine and what to do", async ({ lab }) => {
  const [good, other] = await lab.builders("good", "other");
  const slammer = createServer((socket) => socket.resetAndDestroy()).listen(0, "127.0.0.1");
  lab.defer(() => slammer.close());
  await once(slammer, "listening");
  const lines = [
    good.line(),
    good.line({ port: 1 }),
    good.line({ scheme: "ssh-ng" }).replace(good.hostKey, other.hostKey),
    other.line().replace(lab.key, "/nonexistent"),
    other.line({ query: "remote-program=/no/nix" }),
    good.line({ port: slammer.address().port }),
  ];
  const { code, stdout } = await lab.drover(["check", "--json", "--builders", lines.join(";")])
    .done;
  expect(code).toBe(1);
  expect(JSON.parse(stdout)).toMatchObject({
    hook: { inUse: false, advice: [expect.stringContaining("drover setup")] },
    machines: [
      {
        ok: true,
        hostKey: "verified",
        trusted: true,
        via: "ssh2",
        nixVersion: expect.stringMatching(/^2\.\d+/),
      },
      { ok: false, reachable: false, advice: expect.stringContaining("sshd") },
      { ok: false, hostKey: "rejected", advice: expect.stringContaining("column 8") },
      { ok: false, hostKey: "verified", advice: expect.stringContaining("authorized_keys") },
      { ok: false, advice: expect.stringContaining("Install Nix") },
      { ok: false, hostKey: null, advice: expect.stringContaining("not with SSH") },
    ],
  });
  const hooked = await lab
    .drover(["check", "--builders", lines[0]], { NIX_CONFIG: `build-hook = ${HOOK}` })
    .ok();
  expect(hooked.stdout).toContain("uses the hook. The relay is the fast, native one.");
  expect(await lab.json("check", "--builders", "@/no/such/file")).toMatchObject({ ok: false });
});

test("why explains a derivation, with a scheduler and without", async ({ lab }) => {
  lab.configure(`builders = "plain; slow - - 1 1 kvm; fast - - 1 2 kvm"`);
  await lab.build(BIG, [], { maxJobs: 1, salt: "x" }).ok();
  const body = `jobWith { __structuredAttrs = true; requiredSystemFeatures = [ "kvm" ]; } "x" "\${${BIG}}"`;
  const [drv] = (await lab.client.run("nix-instantiate", ["-E", lab.expression(body, "x")]).ok())
    .lines;
  const alone = await lab.json("why", drv);
  expect(alone.machines).toMatchObject([
    { fits: false, reason: "it lacks the feature kvm" },
    { fits: true, chosen: false, score: 0 },
    { fits: true, chosen: true },
  ]);
  expect(alone.machines[2].lackingBytes).toBeGreaterThan(20_000_000);

  await lab.serve();
  expect(await lab.json("why", drv)).toEqual(alone);
  const { code, stdout } = await lab.drover(["why", "--system", "mips-linux"]).done;
  expect([code, stdout]).toEqual([1, expect.stringContaining("not mips-linux")]);

  lab.write("supposed", "imagined");
  expect((await lab.json("why", "--builders", "@supposed")).machines).toMatchObject([
    { uri: "ssh://imagined" },
  ]);
  expect((await lab.json("status")).machines).toHaveLength(3);
});

describe("builds", () => {
  const names = async (lab, ...filter) =>
    (await lab.json("builds", ...filter)).builds.map(({ name }) => name);

  test("lists history with filters, keeps it over a restart, and forgets the oldest", async ({
    lab,
  }) => {
    const [builder, scheduler] = await Promise.all([
      lab.builder("a"),
      lab.serve("historyLimit = 3"),
    ]);
    await lab.build(`job "bad" "sleep 0.2; : \${chain 3}; exit 1"`, builder.line()).done;
    const [latest] = (await lab.json("builds")).builds;
    expect(latest).toMatchObject({
      name: "bad",
      result: "failed",
      machine: builder.uri(),
      attempts: 1,
    });
    expect(latest.seconds.build).toBeGreaterThan(0);
    expect((await lab.drover(["builds", "bad"]).ok()).stdout).toMatch(
      /s +\D*builder failed with exit code 1/,
    );

    scheduler.child.kill("SIGTERM");
    await scheduler.ok();
    expect(await names(lab)).toEqual(["bad", "link-2", "link-1"]);
    expect(await names(lab, "link", "--result", "built", "--since", "1h", "-n", "1")).toEqual([
      "link-2",
    ]);
    expect(await names(lab, "--machine", "%' or true --")).toEqual([]);
  });

  test("a damaged history is set aside, and builds go on", async ({ lab }) => {
    mkdirSync(lab.places.DROVER_STATE_DIR);
    lab.write("state/history.sqlite", "rubbish ".repeat(1000));
    await lab.build(`where "x"`, (await lab.builder("a")).line()).ok();
    expect(await names(lab)).toEqual(["x"]);
    expect(readdirSync(lab.places.DROVER_STATE_DIR).join()).toContain("history.sqlite.damaged");
  });

  test("a full disk stops no build", async ({ lab }) => {
    mkdirSync(lab.places.DROVER_STATE_DIR);
    symlinkSync("/dev/full", join(lab.places.DROVER_STATE_DIR, "history.sqlite"));
    const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
    await lab.build(`where "x"`, builder.line()).ok();
    await scheduler.says(/cannot write the history/);
    expect((await lab.json("status")).problems).toHaveLength(1);
    expect((await lab.build(`where "y"`, builder.line()).done).code).toBe(0);
  });
});

test("a drain lets the running build finish, survives a restart, and ends with resume", async ({
  lab,
}) => {
  const [builder, first] = await Promise.all([lab.builder("a"), lab.serve()]);
  const running = lab.build(`held "x"`, builder.line());
  await lab.started("x");
  expect((await lab.drover(["drain", "nobody"]).done).stderr).toContain(
    `no machine is called "nobody"`,
  );
  const drain = lab.drover(["drain", "127.0.0.1", "--wait"]);
  await until("the drain", async () => (await lab.json("status")).machines[0].state === "drained");
  expect(drain.code).toBeUndefined();
  lab.release();
  await Promise.all([running.ok(), drain.ok()]);

  await first.destroy();
  const waiting = lab.build(`where "y"`, builder.line());
  await waiting.says(/waiting for a drained machine/);
  await lab.drover(["resume", builder.uri()]).ok();
  await waiting.ok();
});

test("a stopping scheduler still answers, and drain --wait waits for its builds even when it no longer does", async ({
  lab,
}) => {
  const builder = await lab.builder("a");
  const first = await lab.serve(`builders = "${builder.line()}"`);
  const running = lab.build(`held "x"`, builder.line());
  await lab.started("x");
  first.child.kill("SIGTERM");
  await first.says(/draining/);
  expect(await lab.json("status")).toMatchObject({
    builds: [{ name: "x" }],
    problems: [{ message: expect.stringContaining("stopping") }],
  });
  expect((await fetch(`${first.url}/metrics`)).status).toBe(200);

  await (await lab.serve()).destroy();
  const drain = lab.drover(["drain", builder.uri(), "--wait"]);
  await until(
    "the drain",
    async () => (await lab.json("why")).machines[0].reason === "it is drained",
  );
  await sleep(2000);
  expect(drain.code).toBeUndefined();
  lab.release();
  await Promise.all([running.ok(), drain.ok()]);
});

test("a machine can be drained before it is listed, and stays drained when its parameters change", async ({
  lab,
}) => {
  await lab.drover(["drain", "new", "--force"]).ok();
  await lab.serve('builders = "ssh://new?compress=true; ssh://new?remote-store=/other"');
  const states = async () => (await lab.json("status")).machines.map(({ state }) => state);
  expect(await states()).toEqual(["drained", "untried"]);
  await lab.drover(["resume", "ssh://new?compress=true"]).ok();
  expect(await states()).toEqual(["untried", "untried"]);
});

test("SIGHUP takes a good configuration and keeps the old one over a bad", async ({ lab }) => {
  const scheduler = await lab.serve('builders = "one"');
  const machines = async () => (await lab.json("status")).machines.map(({ uri }) => uri).join();
  lab.configure('builders = "two"');
  scheduler.child.kill("SIGHUP");
  await until("the new list", async () => (await machines()) === "ssh://two");

  lab.configure('builder = "three"');
  scheduler.child.kill("SIGHUP");
  await scheduler.says(/keeping the old configuration.*Did you mean/);
  rmSync(lab.places.DROVER_CONFIG);
  scheduler.child.kill("SIGHUP");
  await scheduler.says(/keeping the old configuration.*no such file/);
  lab.write("config.toml", `listen = "127.0.0.1:${(await lab.builder("a")).port}"`);
  scheduler.child.kill("SIGHUP");
  await scheduler.says(/keeping the old configuration.*cannot listen/);
  expect(await machines()).toBe("ssh://two");
  const [, port] = /.*"port":(\d+)/s.exec(scheduler.stderr);
  expect((await fetch(`http://127.0.0.1:${port}/healthz`)).status).toBe(200);
  for (const line of scheduler.stderr.trim().split("\n"))
    expect(JSON.parse(line)).toHaveProperty("level");
});

debianTest("the unit and the drop-in pass systemd-analyze verify", async ({ lab }) => {
  const { steps } = await lab.json("setup");
  mkdirSync(join(lab.dir, "nix-daemon.service.d"));
  const units = [
    lab.write("nix-daemon.service", "[Service]\nExecStart=/bin/true\n"),
    join(lab.dir, "drover.service"),
  ];
  for (const { file, lines } of steps)
    if (file?.startsWith("/etc/systemd"))
      lab.write(file.replace("/etc/systemd/system/", ""), lines.join("\n"));
  for (const files of [units, [join(ROOT, "deploy/drover.service")]]) {
    const { stdout, stderr } = await lab.client.run("systemd-analyze", ["verify", ...files]).ok();
    expect(stdout + stderr).not.toMatch(/drover/);
  }
});

describe.each([NIXOS, NIX_2_26])("on $label", ({ test }) => {
  test("Nix's progress bar shows copying with bytes, the real machine, and queueing", async ({
    lab,
  }) => {
    const [a, b] = await lab.builders("a", "b");
    const link = await lab.link(a);
    const paused = pauseAfter(link, "sent", 10_000_000);
    await lab.build(BIG, [], { maxJobs: 1, salt: "x" }).ok();
    const machines = lab.write("machines", `${a.line({ port: link.port, speed: 2 })}\n${b.line()}`);
    const build = (body) => {
      const file = lab.write("default.nix", lab.expression(body, "x"));
      const { child, ...bar } = onTerminal(
        lab,
        `nix build --no-link -f ${file} --max-jobs 0 --builders @${machines} --option build-hook ${HOOK}`,
      );
      let screen = bar.stdout;
      child.stdout.on("data", (text) => {
        screen += stripVTControlCharacters(text);
      });
      return (pattern) =>
        until(
          () => `${pattern} in ${screen.slice(-1500)}`,
          () => screen.match(pattern),
        );
    };

    const shows = build(`heldWith { input = ${BIG}; } "first"`);
    const resume = await paused;
    await shows(/copying path '\S+' to 'ssh:/);
    await shows(/\d+\.\d\/2\d\.\d MiB/);
    resume();
    await shows(new RegExp(`building first on ssh://\\S+:${link.port}`));
    build(`held "second"`);
    await lab.started("second");
    expect(await build(`held "third"`)(/third is waiting for a free slot/)).toBeTruthy();
  });
});
