import { existsSync, mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { EmbeddedBackend } from "../../src/state/index.ts";
import { systemClock } from "../../src/time/index.ts";
import { debianTest, test } from "../farm/fixture.ts";
import { readProc, until } from "../farm/process.ts";
import { SYSTEM } from "../farm/ssh-builder.ts";

const MB = 1_000_000;
const BIG = `blob "big" 20`;
const using = (input, name) => `job "${name}" "cat /whoami > $out; : \${${input}}"`;
const NO_POLLING = ["--option", "build-poll-interval", "3600"];

test("a freed slot is refilled without Nix's polling, and lines with one URI share it", async ({
  lab,
}) => {
  const builder = await lab.builder("a");
  const script = "mkdir /gate/only-one; sleep 0.1; rm -r /gate/only-one; echo > $out";
  const { lines } = await lab
    .build(`many 6 (i: job "x\${i}" "${script}")`, [builder.line(), builder.line()], {
      args: NO_POLLING,
    })
    .ok();
  expect(lines).toHaveLength(6);
});

test("builds beyond the look-ahead are postponed and still get built", async ({ lab }) => {
  const [builder] = await Promise.all([lab.builder("a"), lab.serve("lookAhead = 2")]);
  const build = lab.build(`many 6 (i: held "x\${i}")`, builder.line(), {
    args: ["--option", "build-poll-interval", "1"],
  });
  await Promise.all([
    build.says(/waiting for a machine/),
    until("a start", () => lab.allStarted.length > 0),
  ]);
  expect(build.stderr.match(/^building/gm)).toHaveLength(3);
  lab.release();
  expect((await build.ok()).lines).toHaveLength(6);
});

/** Stores a history in which version 1 of each package took so many seconds. */
async function recordHistory(lab, secondsByPackage) {
  mkdirSync(lab.places.DROVER_STATE_DIR, { recursive: true });
  const entries = Object.entries(secondsByPackage).map(([name, build]) => ({
    drvPath: `/nix/store/${"a".repeat(32)}-${name}-1.drv`,
    system: SYSTEM,
    client: "local",
    machine: "ssh://old",
    attempts: 1,
    result: "built",
    message: "",
    finishedAt: 1,
    seconds: { queue: 0, upload: 0, build, download: 0 },
  }));
  await new EmbeddedBackend(lab.places.DROVER_STATE_DIR, systemClock).history.append(entries, 100);
}

test.for([
  { lookAhead: 10, waiting: 4, expected: "aecdb" },
  { lookAhead: 3, waiting: 3, expected: "acdbe" },
])(
  "with a history and a look-ahead of $lookAhead, accepted builds start longest first",
  async ({ lookAhead, waiting, expected }, { lab }) => {
    await recordHistory(lab, { a: 1, b: 100, c: 3000, d: 2000, e: 4000 });
    const [builder] = await Promise.all([lab.builder("a"), lab.serve(`lookAhead = ${lookAhead}`)]);
    const script = (name) =>
      `printf ${name} >> /gate/order; while [ ! -e /gate/all.go ]; do sleep 0.03; done; echo > $out`;
    const jobs = [..."abcde"].map((name) => `(job "${name}-2" "${script(name)}")`);
    const build = lab.build(`[ ${jobs.join(" ")} ]`, builder.line(), {
      args: ["-v", "--option", "build-poll-interval", "1"],
      // Stopping a client of nix-daemon would not stop the offers.
      asRoot: true,
    });
    await until("a queue", () => build.stderr.match(/waiting for a free slot/g)?.length >= waiting);
    // The history answers in order, so the scheduler's own reading of it is over after this.
    await lab.json("builds");
    // The last build is kept out of the queue until the others have started.
    if (waiting < 4) build.child.kill("SIGSTOP");
    lab.release();
    const order = () => readFileSync(join(lab.gate, "order"), "utf8");
    await until(
      "the accepted builds",
      () => existsSync(join(lab.gate, "order")) && order().length > waiting,
    );
    build.child.kill("SIGCONT");
    await build.ok();
    expect(order()).toBe(expected);
  },
);

debianTest("nearly as many builds as Nix may open files all get built", async ({ lab }) => {
  await lab.serve();
  const line = (await lab.builder("a")).line({ jobs: 4 });
  const options = {
    via: ["sh", "-c", 'ulimit -n 64 && exec "$@"', "-"],
    args: ["--option", "build-poll-interval", "1"],
  };
  expect((await lab.build(`many 36 (i: where "x\${i}")`, line, options).ok()).lines).toHaveLength(
    36,
  );
});

test("a small request gets the next slot ahead of a large one", async ({ lab }) => {
  const line = (await lab.builder("a")).line({ jobs: 2 });
  const large = lab.build(`many 12 (i: held "large\${i}")`, line);
  await until(
    "two starts",
    () => lab.allStarted.length === 2 && large.stderr.match(/^building/gm).length === 12,
  );
  const small = lab.build(`where "small"`, line, { args: ["-v"] });
  await small.says(/waiting for a free slot/);
  lab.release(lab.allStarted[0]);
  await small.ok();
  expect(lab.allStarted.length).toBeLessThanOrEqual(3);
});

test("local slots stay busy beside remote ones", async ({ lab }) => {
  const line = (await lab.builder("a")).line({ jobs: 2 });
  const build = lab.build(`many 16 (i: held "x\${i}")`, line, { maxJobs: 2, args: NO_POLLING });
  const released = new Set();
  for (let wave = 1; wave <= 3; wave++) {
    await until(`wave ${wave}`, () => lab.allStarted.length === 4 * wave);
    const running = lab.allStarted.filter((name) => !released.has(name));
    expect((await Promise.all(running.map((name) => lab.started(name)))).sort()).toEqual([
      "a",
      "a",
      "client",
      "client",
    ]);
    for (const name of running) lab.release(released.add(name) && name);
  }
  lab.release();
  await build.ok();
});

test("a strong local machine wins over a weak remote one, but not over a stronger", async ({
  lab,
}) => {
  const [builder] = await Promise.all([lab.builder("a"), lab.serve("localSpeedFactor = 4")]);
  const place = async (speed) =>
    lab.client.read(
      (await lab.build(`where "x"`, builder.line({ speed }), { maxJobs: 1 }).ok()).lines[0],
    );
  expect([await place(1), await place(8)]).toEqual(["client", "a"]);
});

test("a build goes to the machine that already has its large input", async ({ lab }) => {
  const [a, b] = await lab.builders("a", "b");
  const [big] = (await lab.build(BIG, [], { maxJobs: 1, salt: "x" }).ok()).lines;
  await lab.client.run("nix", ["copy", "--no-check-sigs", "--to", b.store, big]).ok();
  await lab.build(`many 2 (i: where "warm\${i}")`, [a.line(), b.line()]).ok();
  const { lines } = await lab.build(using(BIG, "x"), [a.line(), b.line()], { salt: "x" }).ok();
  expect(lab.client.read(lines[0])).toBe("b");
});

test("an input that many builds want goes to a machine once", async ({ lab }) => {
  const builder = await lab.builder("a");
  const link = await lab.link(builder);
  await lab.build(BIG, [], { maxJobs: 1, salt: "x" }).ok();
  await lab
    .build(`many 6 (i: ${using(BIG, `x\${i}`)})`, builder.line({ port: link.port, jobs: 6 }), {
      salt: "x",
    })
    .ok();
  expect(link.sent).toBeGreaterThan(20 * MB);
  expect(link.sent).toBeLessThan(24 * MB);
});

test("an upload that is stuck does not hold up an unrelated build on the same machine", async ({
  lab,
}) => {
  const builder = await lab.builder("a");
  // Only a session that carries more than 10 MB stops.
  const filter = `{ stdbuf -o0 head -c ${10 * MB}; echo a >${lab.gate}/stuck.started; sleep 600; }`;
  const line = builder.line({
    jobs: 2,
    query: `remote-program=${lab.script("narrow", `${filter} | nix-store "$@"`)}`,
  });
  await lab.build(BIG, [], { maxJobs: 1, salt: "x" }).ok();
  const huge = lab.build(using(BIG, "huge"), line, { salt: "x" });
  await until("the upload to stick", () => lab.allStarted.includes("stuck"));
  await lab.build(`where "small"`, line).ok();
  expect(huge.code).toBeUndefined();
});

test("queued builds outlast a machines file that is empty for a moment", async ({ lab }) => {
  const line = (await lab.builder("a")).line();
  const build = lab.build(`many 2 (i: held "x\${i}")`, `@${lab.write("machines", line)}`);
  await lab.started("x0");
  lab.write("machines", "");
  await until("the edit to be seen", async () => (await lab.json("status")).machines.length === 0);
  lab.write("machines", line);
  lab.release();
  expect((await build.ok()).lines).toHaveLength(2);
});

// Newer versions of Nix raise their own limit.
debianTest.for([
  { maxJobs: 0, limit: "4096" },
  { maxJobs: 1, limit: "64" },
])(
  "with max-jobs $maxJobs, Nix's soft limit on open files becomes $limit",
  async ({ maxJobs, limit }, { lab }) => {
    const [builder] = await Promise.all([
      lab.builder("a", { conf: "system-features = remote" }),
      lab.serve(),
    ]);
    const via = ["sh", "-c", 'ulimit -Sn 64 && ulimit -Hn 4096 && exec "$@"', "-"];
    const work = `many 40 (i: heldWith { requiredSystemFeatures = [ "remote" ]; } "x\${i}")`;
    const build = lab.build(work, builder.line({ features: "remote" }), { via, maxJobs });
    await until(
      "all offers",
      () =>
        /waiting for a machine/.test(build.stderr) ||
        build.stderr.match(/^building/gm)?.length === 40,
    );
    expect(build.stderr.match(/^building/gm).length === 40).toBe(maxJobs === 0);
    expect(/Max open files\s+(\d+)/.exec(readProc(build.pid, "limits"))[1]).toBe(limit);
  },
);
