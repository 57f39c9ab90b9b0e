import { expect } from "vitest";
import { Region } from "../ec2/region.ts";
import { test } from "../farm/fixture.ts";
import { joinCluster, Postgres } from "../farm/postgres.ts";
import { until } from "../farm/process.ts";

/** One dollar a second. */
const PRICES = { prices: { "c7i.large": 3600 } };

const reached = async (scheduler) =>
  (await scheduler.json("plan")).pools[0].costToday?.budgetReached;

test("spot placements are tried from the cheapest, and costs are reported by pool, client and build", async ({
  lab,
}) => {
  const region = await Region.start(lab);
  region.api.spotPrices = {
    "c7i.large": { "us-east-1a": 3000, "us-east-1b": 360, "us-east-1c": 720 },
  };
  region.model.refuse = ({ subnet }) =>
    subnet === "subnet-b" ? "InsufficientInstanceCapacity" : undefined;
  const spot = { spot: true, spotOrder: "price", subnets: ["subnet-a", "subnet-b", "subnet-c"] };
  const scheduler = await lab.serve(region.config({}, { ...spot, ...PRICES }));
  await lab.build(`job "x" "sleep 1; echo > $out"`, []).ok();
  await region.empty();
  expect(region.api.calls("RunInstances").map(({ SubnetId }) => SubnetId)).toEqual([
    "subnet-b",
    "subnet-c",
  ]);

  const [{ cost, seconds }] = (await lab.json("builds")).builds;
  expect(cost).toBeCloseTo(0.2 * (seconds.upload + seconds.build), 2);
  const report = await lab.json("costs");
  expect(report.clients).toEqual([{ client: "local", builds: 1, cost }]);
  expect(report.pools).toMatchObject([{ name: "burst", unpricedSeconds: 0 }]);
  expect(report.total.cost).toBeCloseTo(0.2 * report.total.seconds);

  scheduler.child.kill();
  await scheduler.done;
  expect((await lab.json("costs")).total.cost).toBeGreaterThanOrEqual(report.total.cost);
  expect((await lab.drover(["costs"]).ok()).stdout).toMatch(/^burst .*\$\d/m);
});

test("a budget stops launches, lets running builds finish, and holds after SIGKILL", async ({
  lab,
}) => {
  const region = await Region.start(lab);
  const first = await lab.serve(region.config({ maxMachines: 3, maxDailyCost: 1 }, PRICES));
  const running = lab.build(`held "x"`, []);
  await lab.started("x");
  await until("the budget to be reached", () => reached(lab));
  expect(await (await fetch(`${first.url}/metrics`)).text()).toContain(
    'drover_pool_budget_reached{pool="burst"} 1',
  );

  const waiting = lab.build(`where "y"`, []);
  await waiting.says(/Pool 'burst' cannot grow: it has reached its maxDailyCost of \$1.00/);
  lab.release();
  await Promise.all([running.ok(), waiting.ok()]);
  await region.empty();

  await first.destroy();
  await lab.serve();
  const refused = await lab.build(`where "z"`, []).done;
  expect(refused.code).not.toBe(0);
  expect(refused.stderr).toContain("maxDailyCost");
  expect(region.model.instances).toHaveLength(1);
});

test("the budget of all pools holds when another scheduler takes over", async ({ lab }) => {
  const [region, postgres] = await Promise.all([Region.start(lab), Postgres.start(lab)]);
  const config = region.config({}, PRICES, { maxDailyCost: 1, database: postgres.url });
  const leader = await joinCluster(lab, "leader", config);
  const follower = await joinCluster(lab, "follower", config);
  await follower.build(`job "x" "sleep 1; echo > $out"`, []).ok();
  await region.empty();
  await until("the budget to be reached", () => reached(follower));
  await until("the build's cost", async () => (await follower.json("costs")).clients[0]?.cost);

  await leader.destroy();
  await follower.says(/now provisions/);
  expect((await follower.build(`where "y"`, []).done).stderr).toContain(
    "the pools together have reached their maxDailyCost",
  );
  expect(region.model.instances).toHaveLength(1);
});
