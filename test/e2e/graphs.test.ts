import { chmodSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { DEBIAN, NIXOS, TRANSPORTS, test } from "../farm/fixture.ts";
import { until } from "../farm/process.ts";
import { floating, heldAfter, remoteStore, signingKey } from "../farm/remote-store.ts";

/** A build that reports its start, and ends at once. */
const noted = (name, inputs = "") =>
  `job "${name}" "cat /whoami >> /gate/${name}.started; echo ${inputs} > $out"`;

test("the longest path starts first, by depth and then by history", async ({ lab }) => {
  const { build, built } = await remoteStore(lab);
  const graph = `[ (job "a-slow" "sleep 1; echo > $out") (job "z-top" "echo \${job "z-base" "echo > $out"} > $out") ]`;
  await build(graph).ok();
  await build(graph).ok();
  await expect.poll(async () => (await built()).length).toBe(6);
  expect([(await built())[0], (await built())[3]]).toEqual(["z-base", "a-slow"]);
});

describe.each(TRANSPORTS)("over $transport", ({ sshConfig }) => {
  test("a dependent starts beside its unsaved input, and both run again if that machine dies", async ({
    lab,
  }) => {
    const { build, hosts, view, scheduler, sshd } = await remoteStore(lab, {
      builders: ["a", "b"],
    });
    const [a, b] = hosts;
    lab.sshConfig(`Host gateway\nHostName 127.0.0.1\nPort ${sshd.port}\nHost *\n${sshConfig}`);
    lab.write("machines", [a.line({ speed: 100 }), b.line()].join("\n"));
    scheduler.child.kill("SIGHUP");
    await scheduler.says(/reloaded/);
    // The download is held up by the lock of its path in the gateway's store.
    const base = `job "base" "cat /whoami >> /gate/base.started; head -c 40000000 /dev/urandom > $out"`;
    const top = `job "top" "cat /whoami >> /gate/top.started; head -c 64 \${${base}} > $out"`;
    await build("chain 1").ok();
    const evaluate = [
      "--eval",
      "--json",
      "--read-write-mode",
      "-E",
      lab.expression(`"\${${base}}"`, "s"),
    ];
    const basePath = JSON.parse((await lab.client.run("nix-instantiate", evaluate).ok()).stdout);
    const lock = lab.spawn(
      "flock",
      [`${view.real(basePath)}.lock`, "sh", "-c", "echo locked >&2; sleep 600"],
      process.env,
    );
    await lock.says(/locked/);

    const run = build(top, { salt: "s" });
    expect(await lab.started("top")).toBe("a");
    expect(await view.isValid(basePath)).toBe(false);
    expect(run.code).toBeUndefined();
    await a.die();
    await lock.destroy();
    const out = await run.out();
    expect(readFileSync(view.real(out))).toEqual(readFileSync(view.real(basePath)).subarray(0, 64));
    for (const name of ["base", "top"]) expect(lab.starts(name)).toEqual(["a", "b"]);
    await view.verify();
  });
});

test("substitutes what a trusted cache has, and builds nothing below it", async ({ lab }) => {
  const [trusted, stranger] = [await signingKey(lab, "cache"), await signingKey(lab, "stranger")];
  const cache = `file://${lab.dir}/cache`;
  const parts = `let deep = ${noted("deep")};
    cached = job "cached" "cat \${deep} > $out"; forged = ${noted("forged")};
    local = jobWith { allowSubstitutes = false; } "local" "echo > $out"; in`;
  for (const [name, key] of [
    ["cached", trusted],
    ["local", trusted],
    ["forged", stranger],
  ]) {
    const expression = lab.expression(`${parts} ${name}`, "s");
    const { lines } = await lab.client.run("nix-build", ["--no-out-link", "-E", expression]).ok();
    await lab.client.run("nix", ["copy", "--to", `${cache}?secret-key=${key.file}`, ...lines]).ok();
  }
  const env = { NIX_CONFIG: `substituters = ${cache}\ntrusted-public-keys = ${trusted.publicKey}` };
  const { build, built } = await remoteStore(lab, { env });
  await build(`${parts} job "top" "echo \${cached} \${forged} \${local} > $out"`, {
    salt: "s",
  }).ok();
  await expect.poll(async () => (await built()).sort()).toEqual(["forged", "local", "top"]);
});

test("graphs of two clients and a --builders request share a step", async ({ lab }) => {
  const { build, graphs, ci, laptop, scheduler } = await remoteStore(lab, { jobs: 3 });
  const shared = heldAfter("shared", `(${noted("base")})`);
  const first = build(noted("one", `\${${shared}}`), { salt: "s" });
  await lab.started("shared");
  const second = build(noted("two", `\${${shared}}`), { salt: "s", client: "ann" });
  const third = lab.build(shared, ci(), { hook: null, from: lab.host("other"), salt: "s" });
  await third.says(/building '.*shared\.drv'/);
  await expect.poll(graphs, { timeout: 20_000 }).toMatchObject([
    { client: "ci", name: "one", steps: { total: 3, done: 1, running: 1 }, longestPathSteps: 2 },
    { client: "ann", name: "two", steps: { total: 2, done: 0, running: 1 }, followers: 1 },
  ]);
  expect(await (await fetch(`${scheduler.url}/metrics`)).text()).toContain(
    'drover_graphs{client="ann"',
  );
  lab.release();
  await Promise.all([first.ok(), second.ok(), third.ok()]);
  expect([lab.starts("base"), lab.starts("shared")]).toEqual([["a"], ["a"]]);
  expect(await graphs()).toEqual([]);
  await laptop.verify();
});

describe.each([NIXOS, DEBIAN])("with $label", ({ test }) => {
  const bad = `job "bad" "while [ ! -e /gate/slow.started ]; do sleep 0.03; done; echo the cause; exit 3"`;
  const failing = `[ (${noted("top", `\${${bad}}`)}) (held "slow") ]`;

  test("a failure fails its dependents with its log, and stops the rest", async ({ lab }) => {
    const { build } = await remoteStore(lab, { jobs: 2 });
    const { code, stderr } = await build(failing).done;
    expect(stderr).toMatch(/cannot build '.*top\.drv'.*bad\.drv.*exit code 3.*> the cause/s);
    expect(code).not.toBe(0);
    await expect
      .poll(async () => (await lab.json("builds", "slow")).builds)
      .toMatchObject([{ result: "cancelled" }]);
    expect(lab.starts("top")).toEqual([]);
  });

  test("with keepGoing the rest is finished, and Nix's bar gets the counts", async ({ lab }) => {
    const { build, built } = await remoteStore(lab, { jobs: 2, gateway: "keepGoing = true" });
    const run = build(failing, { args: ["--log-format", "internal-json"] });
    await run.says(/exit code 3/);
    await run.says(/"fields":\[0,1,1,2\]/);
    lab.release();
    expect((await run.done).code).not.toBe(0);
    expect(run.stderr).toContain('"fields":[1,1,0,2]');
    await expect.poll(built).toEqual(["slow"]);
  });

  test("an untrusted client sends graphs, sources and signed paths, and nothing else", async ({
    lab,
  }) => {
    const key = await signingKey(lab, "cache");
    const env = { NIX_CONFIG: `trusted-public-keys = ${key.publicKey}` };
    const { build, laptop, view, storeOf, guest } = await remoteStore(lab, { env });
    expect(view.read(await build(`where "x"`, { client: "guest" }).out())).toBe("a");

    const expression = lab.expression(`where "own"`);
    const [own] = (await laptop.run("nix-build", ["--no-out-link", "-E", expression]).ok()).lines;
    const send = () =>
      laptop.run("nix", ["copy", "--no-check-sigs", "--to", storeOf("guest"), own]);
    expect((await send().done).stderr).toMatch(/signature.*untrusted client/s);
    expect(await view.isValid(own)).toBe(false);
    await laptop.run("nix", ["store", "sign", "--key-file", key.file, own]).ok();
    await send().ok();
    const log = await laptop.run("nix", ["store", "copy-log", "--to", storeOf("guest"), own]).done;
    expect(log.stderr).toContain("not privileged to add build logs");

    const asBuilder = (body, scheme) =>
      lab.build(body, guest(scheme), { hook: null, from: laptop });
    expect((await asBuilder(`where "y"`, "ssh").done).stderr).toContain("not privileged to build");
    const made = await asBuilder(`${floating()} "z" "echo z > $out"`).ok();
    expect(laptop.read(made.lines[0])).toBe("z");
  });
});

test("a graph outlives its client, and the same command joins it", async ({ lab }) => {
  const { build, graphs } = await remoteStore(lab);
  const graph = heldAfter("second", `(held "first")`);
  const gone = build(graph, { salt: "s" });
  await lab.started("first");
  await gone.destroy();
  await expect.poll(graphs, { timeout: 20_000 }).toMatchObject([{ followers: 0 }]);
  const [{ id }] = await graphs();
  lab.release("first");
  await lab.started("second");
  const back = build(graph, { salt: "s" });
  await expect.poll(graphs, { timeout: 20_000 }).toMatchObject([{ id, followers: 1 }]);
  lab.release();
  await back.ok();
  expect([lab.starts("first"), lab.starts("second")]).toEqual([["a"], ["a"]]);
});

test("a graph that nobody waits for ends with its grace period", async ({ lab }) => {
  const { build } = await remoteStore(lab, { gateway: 'gracePeriod = "200ms"' });
  const gone = build(`held "x"`);
  await lab.started("x");
  await gone.destroy();
  await until(
    "the build to be cancelled",
    async () => (await lab.json("builds")).builds[0]?.result === "cancelled",
  );
  expect((await lab.json("status")).graphs).toEqual([]);
});

test("a stopping scheduler finishes a graph that has no client", async ({ lab }) => {
  const { build, scheduler, view } = await remoteStore(lab);
  const gone = build(noted("top", `\${held "x"}`));
  await lab.started("x");
  await gone.destroy();
  scheduler.child.kill("SIGTERM");
  await scheduler.says(/draining/);
  lab.release();
  await scheduler.ok();
  expect(view.list(/-top$/)).toHaveLength(1);
});

test("after kill -9 of the scheduler, the same command finishes and repeats no step", async ({
  lab,
}) => {
  const { build, scheduler, graphs } = await remoteStore(lab);
  const first = `${floating()} "first" "cat /whoami >> /gate/first.started; echo \${${noted("base")}} > $out"`;
  const graph = heldAfter("last", `(${first})`);
  const cut = build(graph, { salt: "s" });
  await lab.started("last");
  await expect.poll(graphs, { timeout: 20_000 }).toMatchObject([{ steps: { done: 2 } }]);
  scheduler.child.kill("SIGKILL");
  expect((await cut.done).code).not.toBe(0);
  await lab.serve();
  lab.release();
  await build(graph, { salt: "s" }).ok();
  expect([lab.starts("base"), lab.starts("first")]).toEqual([["a"], ["a"]]);
});

test("the collector leaves a live graph what it needs", async ({ lab }) => {
  const { build, view, graphs } = await remoteStore(lab, { jobs: 2, gateway: 'maxSize = "4MiB"' });
  const kept = build(`job "top" "cat \${blob "needed" 1} \${held "x"} | wc -c > $out"`);
  await lab.started("x");
  await expect.poll(graphs, { timeout: 20_000 }).toMatchObject([{ steps: { done: 1 } }]);
  await build(`blob "garbage" 5`, { client: "ann" }).ok();
  await until("a collection", () => view.list(/-garbage$/).length === 0);
  expect(view.list(/-needed$/)).toHaveLength(1);
  lab.release();
  await kept.ok();
});

test("bad graphs get a clear error, and leave another client's work alone", async ({ lab }) => {
  const { build, view, laptop, storeOf } = await remoteStore(lab, {
    jobs: 2,
    gateway: "maxSteps = 5",
  });
  const other = build(`held "x"`, { client: "ann" });
  await lab.started("x");
  const error = async (run) => (await run.done).stderr;
  expect(await error(build("chain 6"))).toContain("more than 5 steps to build (gateway.maxSteps)");
  const foreign = `jobWith { system = "mips-linux"; } "top" "echo \${${noted("never")}} > $out"`;
  expect(await error(build(foreign))).toMatch(/top\.drv.*mips-linux/s);

  const send = async () => {
    const { lines } = await laptop.run("nix-instantiate", ["-E", lab.expression("chain 2")]).ok();
    await laptop.run("nix", ["copy", "--derivation", "--to", storeOf("ci"), ...lines]).ok();
    return lines[0];
  };
  const realise = (drvPath) =>
    laptop.run("nix-store", ["--realise", drvPath, "--store", storeOf("ci")]);
  const damaged = await send();
  chmodSync(view.real(damaged), 0o644);
  writeFileSync(view.real(damaged), 'Derive([("out"');
  expect(await error(realise(damaged))).toMatch(/link-1\.drv' is damaged/);

  lab.release();
  await other.ok();
  expect(lab.starts("never")).toEqual([]);
});

test("a bad signing key is refused at the start, and is not shown", async ({ lab }) => {
  const key = await signingKey(lab, "farm");
  const cases = [
    [lab.write("public", key.publicKey), "that is a public key"],
    [lab.write("text", "farm:c2VjcmV0"), "expected a key from nix-store"],
    [join(lab.dir, "absent"), "there is no such file"],
  ];
  for (const [file, words] of cases) {
    lab.configure(`[gateway]\nsecretKeyFile = "${file}"`);
    const { code, stderr } = await lab.drover(["serve"]).done;
    expect(stderr).toContain(`gateway.secretKeyFile: ${file}: ${words}`);
    expect(stderr).not.toContain("c2VjcmV0");
    expect(code).toBe(1);
  }
});
