import { Region } from "../ec2/region.ts";
import { test } from "../farm/fixture.ts";
import { joinCluster, Postgres } from "../farm/postgres.ts";
import { until } from "../farm/process.ts";

/** Starts them in order, so that the first one provisions. */
async function cluster(lab, count, config = "") {
  const postgres = await Postgres.start(lab);
  const schedulers = [];
  for (let n = 0; n < count; n++)
    schedulers.push(await joinCluster(lab, `s${n}`, `database = "${postgres.url}"\n${config}`));
  return Object.assign(schedulers, { postgres });
}

test.concurrent("three schedulers fill a builder's slots and never exceed them, and share history and drains", async ({
  lab,
  expect,
}) => {
  const [builder, schedulers] = await Promise.all([lab.builder("a"), cluster(lab, 3)]);
  const script =
    "mkdir /gate/in-$n; ls -d /gate/in-* | wc -l >> /gate/load.started; sleep 0.15; rm -r /gate/in-$n; echo > $out";
  const work = (name) => `many 8 (i: jobWith { n = "${name}\${i}"; } "x" "${script}")`;
  await Promise.all(
    schedulers.map((scheduler, n) =>
      scheduler.build(work(`s${n}`), builder.line({ jobs: 2 })).ok(),
    ),
  );
  expect(Math.max(...lab.starts("load"))).toBe(2);
  await until(
    "the whole history",
    async () => (await schedulers[0].json("builds")).builds.length === 24,
  );

  await schedulers[0].json("drain", builder.uri());
  await until(
    "the drain to spread",
    async () => (await schedulers[1].json("status")).machines[0].state === "drained",
  );
});

test.concurrent("a scheduler with a long queue lets another have its turn, and a killed one's slots return", async ({
  lab,
  expect,
}) => {
  const [builder, [greedy, modest, third]] = await Promise.all([lab.builder("a"), cluster(lab, 3)]);
  greedy.build(
    `many 30 (i: job "x" "cat /whoami >> /gate/greedy.started; sleep 0.3; echo \${i} > $out")`,
    builder.line(),
  );
  await lab.started("greedy");
  await modest.build(`where "y"`, builder.line()).ok();
  expect(lab.starts("greedy").length).toBeLessThan(20);

  // Their hooks would start successors, which would ask for the slot again.
  for (const name of ["s0", "s2"]) lab.write(`${name}.toml`, "no = successor");
  await greedy.destroy();
  third.build(`held "z"`, builder.line());
  await lab.started("z");
  const waiting = modest.build(`where "w"`, builder.line());
  await waiting.says(/waiting for a free slot/);
  third.child.kill("SIGKILL");
  await waiting.ok();
});

test.concurrent("one scheduler provisions for all, and when it is killed in mid-launch another goes on without a duplicate", async ({
  lab,
  expect,
}) => {
  let lag = 60_000;
  const region = await Region.start(lab, { lag: () => lag });
  region.api.spoil = ({ Action }) => (Action === "RunInstances" ? "stall" : undefined);
  const [leader, follower] = await cluster(lab, 2, region.config({ maxMachines: 4, maxBuilds: 1 }));
  const build = follower.build(`many 2 (i: held "x\${i}")`, []);
  await until("two launches", () => region.model.instances.length === 2);
  expect(follower.stderr).not.toContain("instance launching");

  region.api.spoil = () => undefined;
  await leader.destroy();
  await follower.says(/now provisions[\s\S]*instance booting[\s\S]*instance booting/);
  lag = 0;
  lab.release();
  await build.ok();
  await region.empty();
  expect(region.model.instances).toHaveLength(2);
});

test.concurrent("a frozen leader is replaced, and does no harm when it wakes", async ({
  lab,
  expect,
}) => {
  const region = await Region.start(lab);
  const [leader, follower] = await cluster(
    lab,
    2,
    region.config({ gracePeriod: 6, maxMachines: 3 }),
  );
  await leader.build(`where "x"`, []).ok();
  leader.child.kill("SIGSTOP");
  const build = follower.build(`held "y"`, []);
  await Promise.all([lab.started("y"), follower.says(/now provisions/)]);

  // In what it remembers, the machine has long been idle.
  leader.child.kill("SIGCONT");
  await leader.says(/no longer provisions[\s\S]*all is well again/);
  await expect
    .poll(async () => (await leader.json("status")).pools, { timeout: 30_000 })
    .toMatchObject([{ running: 1, instances: [{ state: "ready" }] }]);
  lab.release();
  await build.ok();
  expect(region.api.requests.filter(({ Action }) => /^(Run|Terminate)/.test(Action))).toHaveLength(
    1,
  );
});

test.concurrent("while the database is away, builds finish, new ones wait and then go on alone, and nothing is scaled in", async ({
  lab,
  expect,
}) => {
  const region = await Region.start(lab);
  const schedulers = await cluster(
    lab,
    1,
    region.config({ gracePeriod: 0 }, {}, { databaseGrace: 4 }),
  );
  const [scheduler] = schedulers;
  const running = scheduler.build(`held "x"`, []);
  await lab.started("x");
  await schedulers.postgres.stop();
  await scheduler.says(/the database is away/);
  lab.release();
  await running.ok();

  expect((await scheduler.build(`where "y"`, []).ok()).stderr).toContain(
    "waiting for the database",
  );
  expect(region.states).toEqual(["running"]);
  expect(scheduler.stderr + JSON.stringify(await scheduler.json("status"))).not.toContain(
    "hunter2",
  );

  await schedulers.postgres.resume();
  await region.empty();
  expect((await scheduler.json("builds")).builds).toHaveLength(2);
});

/**
 * Checks that a running build's slot does not go to another scheduler's waiting build during
 * `disruption`.
 */
async function expectSlotKeptThrough({ lab, expect }, disruption) {
  const [builder, schedulers] = await Promise.all([lab.builder("a"), cluster(lab, 2)]);
  const running = schedulers[0].build(`held "x"`, builder.line());
  await lab.started("x");
  const waiting = schedulers[1].build(`held "y"`, builder.line());
  await waiting.says(/waiting for a free slot/);
  await disruption(schedulers.postgres, schedulers[0]);

  await schedulers[1].build(`where "probe"`, (await lab.builder("b")).line()).ok();
  expect(lab.allStarted).toEqual(["x"]);
  lab.release();
  await Promise.all([running.ok(), waiting.ok()]);
}

test.concurrent("after the database restarts, a running build keeps its slot", ({ lab, expect }) =>
  expectSlotKeptThrough({ lab, expect }, async (postgres) => {
    await postgres.stop();
    await postgres.resume();
  }));

test.concurrent("a scheduler whose session is cut gets its slots back before another takes them", ({
  lab,
  expect,
}) =>
  expectSlotKeptThrough({ lab, expect }, async (postgres, holder) => {
    await postgres.query(
      "select pg_terminate_backend(pid) from pg_locks where locktype = 'advisory' and objsubid = 1",
    );
    await holder.says(/database is away[\s\S]*all is well again/);
  }));

test.concurrent("when nobody can provision, listed machines still build, and a build for the pool fails with the reason", async ({
  lab,
  expect,
}) => {
  const [builder, region] = await Promise.all([lab.builder("a"), Region.start(lab)]);
  const config = region.config({}, {}, { databaseGrace: 1 });
  const { 0: first, postgres } = await cluster(lab, 1, config);
  await first.destroy();
  await postgres.query(
    `insert into drover.documents values ('fleet-queue', 1, '{"format": 2}') on conflict (name) do update set value = excluded.value`,
  );

  const older = await joinCluster(lab, "older", `database = "${postgres.url}"\n${config}`);
  await older.says(/cannot provision.*later version/);
  await older.build(`where "x"`, builder.line()).ok();
  expect((await older.build(`where "y"`, []).done).stderr).toContain(
    "no scheduler is provisioning",
  );
  expect((await older.json("status")).pools).toMatchObject([
    { problem: "no scheduler is provisioning" },
  ]);
  expect(region.model.instances).toEqual([]);
});
