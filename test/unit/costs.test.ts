import fc from "fast-check";
import { describe, expect, test, vi } from "vitest";
import { parseConfig } from "../../src/config/load.ts";
import { Costs } from "../../src/provisioner/costs/costs.ts";
import { CostLedger, totalsOf } from "../../src/provisioner/costs/ledger.ts";
import { LaunchBackoff } from "../../src/provisioner/launch-backoff.ts";
import { poolWith } from "../ec2/simulation.ts";
import { SteppedClock } from "../stepped-clock.ts";

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
const POOL = poolWith("maxDailyCost = 10", "prices = { a = 6, b = 6 }");

function documentsOf(stored) {
  return { read: async () => structuredClone(stored), write: async (_, value) => (stored = value) };
}

async function open(clock, documents) {
  const costs = new Costs({ pools: [POOL] }, documents, clock, vi.fn());
  await costs.load();
  return costs;
}

/** An instance at $6 an hour, as EC2 has just listed it. */
const reading = (clock, launchedAt, { state = "running", load = 0, endedAt } = {}) => ({
  member: { pool: "p", stage: { name: "ready" }, listedAt: clock.now() },
  instance: { id: "i-1", state, launchedAt, endedAt },
  price: 6,
  deadManTimeout: 15 * MINUTE,
  load,
});

const total = ({ ledger }) => totalsOf(ledger.days).cost;

describe("an instance's cost", () => {
  test("is its time at its price, wherever the scheduler is killed", async () => {
    const steps = fc.array(fc.tuple(fc.integer({ min: 1000, max: 2 * HOUR }), fc.boolean()));
    const property = fc.asyncProperty(steps, async (gaps) => {
      const [clock, documents] = [new SteppedClock(), documentsOf()];
      const launchedAt = clock.now();
      let costs = await open(clock, documents);
      for (const [ms, killed] of [...gaps, [1000, false]]) {
        await clock.step(ms);
        if (killed) costs = await open(clock, documents);
        costs.charge([reading(clock, launchedAt)]);
        await costs.save();
      }
      expect(total(costs)).toBeCloseTo((6 * (clock.now() - launchedAt)) / HOUR);
    });
    await fc.assert(property, { numRuns: 40 });
  });

  test("is at least a minute's, and is split by what its slots did", async () => {
    const clock = new SteppedClock();
    const [costs, start] = [await open(clock, documentsOf()), clock.now()];
    await clock.step(12_000);
    costs.charge([reading(clock, start, { load: 0.5 })]);
    costs.charge([reading(clock, start, { state: "terminated" })]);
    expect(costs.today(POOL)).toMatchObject({ boot: 0, building: 0.01, idle: 0.09 });
  });

  test("ends with the dead-man timer if it was left without a scheduler", async () => {
    const clock = new SteppedClock();
    const [costs, start] = [await open(clock, documentsOf()), clock.now()];
    costs.charge([reading(clock, start)]);
    await clock.step(5 * HOUR);
    costs.charge([reading(clock, start, { state: "terminated" })]);
    expect(total(costs)).toBeCloseTo(1.5);
  });
});

describe("a budget", () => {
  test("is reached with the day's cost, and begins anew at midnight in UTC", async () => {
    const clock = new SteppedClock(Date.UTC(2026, 0, 1, 22));
    const [costs, start] = [await open(clock, documentsOf()), clock.now()];
    const problems = [];
    for (const minutes of [99, 2, 20]) {
      await clock.step(minutes * MINUTE);
      costs.charge([reading(clock, start)]);
      problems.push(costs.budgetProblem(POOL));
    }
    expect(problems).toEqual([undefined, expect.stringContaining("$10.00"), undefined]);
  });

  test.each([[{ format: 2 }], [null]])("is not lifted by the record %j", async (stored) => {
    const documents = documentsOf(stored);
    await expect(CostLedger.read(documents)).rejects.toThrow("delete costs.json");
    expect((await open(new SteppedClock(), documents)).budgetProblem(POOL)).toContain(
      "cannot be checked",
    );
  });

  test("needs a price for each type", () => {
    const pool = '[pools.p]\nsystems = ["s"]\nsshKey = "k"\nec2.region = "r"\nec2.image = "ami-1"';
    const text = `maxDailyCost = 5\n${pool}\nec2.instanceTypes = ["a", "b"]\nec2.prices.a = 1`;
    expect(() => parseConfig(text, "file")).toThrow("needs the on-demand price of b");
  });
});

test("interruptions make a spot placement count as dearer for six hours", () => {
  const pool = poolWith("", 'spot = true\nspotOrder = "price"');
  const backoff = new LaunchBackoff();
  const first = (now) => backoff.nextPlacement(pool, now, ({ type }) => ({ a: 1.4, b: 1 })[type]);
  const interrupt = (id) => backoff.reclaimed(id, { type: "b", spot: true }, 0);
  expect(first(0)).toMatchObject({ type: "b", spot: true });
  interrupt("i-1");
  expect([first(MINUTE).type, first(HOUR).type]).toEqual(["a", "b"]);
  interrupt("i-2");
  expect([first(HOUR).type, first(7 * HOUR).type]).toEqual(["a", "b"]);
});
