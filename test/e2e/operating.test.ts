import { describe, expect } from "vitest";
import { SCHEMES, test } from "../farm/fixture.ts";
import { until } from "../farm/process.ts";
import { heldAfter, remoteStore } from "../farm/remote-store.ts";

/** Prints a line, waits to be let go, and prints another. */
const talking = (name, last = "echo last") => `job "${name}" ''
  echo first on $(cat /whoami)
  cat /whoami >> /gate/${name}.started
  while [ ! -e /gate/all.go ]; do sleep 0.03; done
  ${last}; touch $out''`;

const said = async (lab, ...args) => (await lab.drover(args).ok()).stdout;
const statusOf = async ({ url }) => (await fetch(`${url}/status.json`)).json();
const inFlight = (scheduler, count) =>
  until(`${count} builds`, async () => {
    const { builds } = await statusOf(scheduler);
    return builds.length === count && builds;
  });

describe("drover log", () => {
  test.for(SCHEMES)("reads and follows a hook's build over %s", async (scheme, { lab }) => {
    const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
    const last = String.raw`printf '\033[31mred\033[0m\033[2J\007\n'`;
    const build = lab.build(talking("x-1.0", last), builder.line({ scheme }));
    const [{ drvPath }] = await inFlight(scheduler, 1);
    const follower = lab.drover(["log", "x-1.0", "--follow"]);
    await until("the first line", () => follower.stdout === "first on a\n");
    expect(await said(lab, "log", drvPath)).toBe("first on a\n");

    lab.release();
    await build.ok();
    // "nix-store --serve" removes colours by itself.
    const whole = `first on a\n${scheme === "ssh" ? "red" : "\x1b[31mred\x1b[0m"}\n`;
    expect((await follower.ok()).stdout).toBe(whole);
    process.kill(scheduler.pid, "SIGTERM");
    await scheduler.done;
    for (const name of ["x-1.0", "x-1.0.drv", drvPath, `${drvPath}^out`, drvPath.split("/")[3]])
      expect(await said(lab, "log", name, "--follow"), name).toBe(whole);
    expect(await lab.json("log", "x-1.0")).toMatchObject({ drvPath, state: "built", log: whole });
  });

  test("has every attempt, and says why each went where it did", async ({ lab }) => {
    const [[a, b], scheduler] = await Promise.all([lab.builders("a", "b"), lab.serve()]);
    const build = lab.build(talking("x"), [a.line({ speed: 2 }), b.line()]);
    await until("the first line", async () => (await lab.drover(["log", "x"]).done).stdout);
    await a.die();
    await lab.started("x", 2);
    lab.release();
    await build.ok();

    const { log, attempts, drvPath } = await lab.json("log", "x");
    expect(log).toMatch(
      /^first on a\n\[drover: the attempt on \S+ ended here: .+\]\nfirst on b\nlast\n$/,
    );
    expect(attempts).toMatchObject([
      {
        placement: expect.stringMatching(/^2 of the 2 .*came first.*at speed 2/),
        fault: expect.any(String),
      },
      { placement: expect.stringMatching(/only machine/) },
    ]);
    const served = await (await fetch(`${scheduler.url}/build.json?drv=${drvPath}`)).json();
    expect(served.attempts).toHaveLength(2);
    expect(JSON.stringify([served, await statusOf(scheduler)])).not.toContain("first on");
  });

  test("says so when it prints the log of an earlier build", async ({ lab }) => {
    const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
    const build = () => lab.build(`job "x" "echo old; exit 1"`, builder.line(), { salt: "x" });
    await build().done;
    await said(lab, "drain", builder.uri(), "--force");
    const second = build();
    await inFlight(scheduler, 1);
    expect(await lab.drover(["log", "x"]).ok()).toMatchObject({ stdout: "", stderr: "" });
    await said(lab, "cancel", "x");
    await second.done;
    const { stdout, stderr } = await lab.drover(["log", "x"]).ok();
    expect([stdout, stderr]).toEqual(["old\n", expect.stringContaining("latest build has no log")]);
  });

  test("prints a long log whole, and says what it cannot find", async ({ lab }) => {
    const [builder] = await Promise.all([lab.builder("a"), lab.serve()]);
    const args = ["--no-build-output"];
    const [output] = (
      await lab.build(`job "long" "seq 600000; touch $out"`, builder.line(), { args }).ok()
    ).lines;
    const expected = Array.from({ length: 600_000 }, (_, index) => `${index + 1}\n`).join("");
    expect((await said(lab, "log", "long")) === expected).toBe(true);
    const errors = {
      lon: "no build is called",
      [output]: "is not a derivation",
      [`${output}.drv`]: "no log of",
    };
    for (const [argument, message] of Object.entries(errors))
      expect(await lab.drover(["log", argument]).done).toMatchObject({
        code: 1,
        stderr: expect.stringContaining(message),
      });
  });

  test("no route without the logs' setting quotes a failed build's log", async ({ lab }) => {
    const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
    await lab.build(`job "x" "echo hunter2; exit 3"`, builder.line({ scheme: "ssh-ng" })).done;
    const { drvPath, log } = await lab.json("log", "x");
    expect(log).toBe("hunter2\n");
    for (const route of ["status.json", "history.json", `build.json?drv=${drvPath}`]) {
      const body = await (await fetch(`${scheduler.url}/${route}`)).text();
      expect([body.includes("exit code 3"), body.includes("hunter2")], route).toEqual([
        true,
        false,
      ]);
    }
  });
});

describe("drover cancel", () => {
  test("stops a running and a queued build, and tells their clients who did", async ({ lab }) => {
    const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
    const running = lab.build(`held "running"`, builder.line());
    await lab.started("running");
    const [queued, next] = ["queued", "next"].map((name) =>
      lab.build(`held "${name}"`, builder.line()),
    );
    await inFlight(scheduler, 3);

    const asAnn = { SUDO_USER: "ann" };
    for (const [name, client] of Object.entries({ queued, running })) {
      const { stdout } = await lab
        .drover(["cancel", name, "--reason", "wrong\x1b[2J branch"], asAnn)
        .ok();
      expect(stdout).toBe(`The build ${name} of local was cancelled.\n`);
      const { code, stderr } = await client.done;
      expect(code).not.toBe(0);
      expect(stderr).toContain(`-${name}.drv' was cancelled by ann: wrong branch`);
    }
    await lab.started("next");
    lab.release("next");
    await next.ok();
    expect(lab.allStarted.sort()).toEqual(["next", "running"]);
    expect((await lab.json("builds", "running")).builds).toMatchObject([
      { result: "cancelled", message: "was cancelled by ann: wrong branch" },
    ]);
    const again = await lab.drover(["cancel", "running"]).done;
    expect([again.code, again.stderr]).toEqual([1, expect.stringContaining('result "cancelled"')]);
  });

  test("refuses a name that two derivations have, and lists them", async ({ lab }) => {
    expect((await lab.drover(["cancel", "x"]).done).stderr).toContain("no scheduler is running");
    const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
    for (const _ of [1, 2]) lab.build(`held "x"`, builder.line());
    const paths = (await inFlight(scheduler, 2)).map(({ drvPath }) => drvPath);
    const { code, stderr } = await lab.drover(["cancel", "x"]).done;
    expect([code, paths.every((path) => stderr.includes(path))]).toEqual([1, true]);
    expect((await lab.json("cancel", paths[0])).builds).toMatchObject([{ state: "cancelled" }]);
    expect((await statusOf(scheduler)).builds).toMatchObject([{ drvPath: paths[1] }]);
  });

  test.for([
    ["first", /-first.drv' was cancelled by ann/],
    ["second", /-second.drv' was cancelled by ann/],
    ["top", /the graph was cancelled by ann/],
  ])("reaches %s in a graph", async ([name, message], { lab }) => {
    const farm = await remoteStore(lab);
    const build = farm.build(heldAfter("top", heldAfter("second", heldAfter("first"))));
    await lab.started("first");
    await lab.drover(["cancel", name], { SUDO_USER: "ann" }).ok();
    expect((await build.done).stderr).toMatch(message);
    await inFlight(farm.scheduler, 0);
    expect([lab.allStarted, await farm.graphs()]).toEqual([["first"], []]);
  });
});

describe("drover bump", () => {
  test("puts a build before those of all clients, the latest bump first", async ({ lab }) => {
    const [builder, scheduler] = await Promise.all([lab.builder("a"), lab.serve()]);
    const blocker = lab.build(`held "blocker"`, builder.line());
    await lab.started("blocker");
    const many = lab.build(`many 4 (i: held "m\${i}")`, builder.line());
    const other = lab.build(`held "other"`, builder.line());
    await inFlight(scheduler, 6);
    expect(await said(lab, "bump", "blocker")).toContain("is running already");
    expect(await said(lab, "bump", "m2")).toContain("gets the next free slot");
    await said(lab, "bump", "m3");
    expect(await said(lab, "status")).toMatch(/QUEUED BUILD.*\nm[23] .* bumped\n/);

    lab.release();
    await Promise.all([blocker.ok(), many.ok(), other.ok()]);
    const { recent } = await statusOf(scheduler);
    const order = recent
      .sort((a, b) => a.spans[1].start - b.spans[1].start)
      .map(({ name }) => name);
    expect(order.slice(0, 3)).toEqual(["blocker", "m3", "m2"]);
  });

  test("puts a step of a graph first, with the steps that it waits for", async ({ lab }) => {
    const farm = await remoteStore(lab);
    const long = heldAfter(
      "l4",
      heldAfter("l3", heldAfter("l2", heldAfter("l1", heldAfter("l0")))),
    );
    const build = farm.build(heldAfter("top", long, heldAfter("s1", heldAfter("s0"))));
    await lab.started("l0");
    const follower = lab.drover(["log", "s1", "--follow"]);
    expect(await said(lab, "bump", "s1")).toContain("so do the steps that it waits for");
    for (const name of ["l0", "l1", "s0"]) lab.release(name);
    await lab.started("s1");
    expect(lab.allStarted).not.toContain("l2");
    lab.release();
    await Promise.all([build.ok(), follower.ok()]);
  });
});
