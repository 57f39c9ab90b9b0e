import { expect, test } from "vitest";
import { poolWith, Simulation, seeded } from "../ec2/simulation.ts";

/** How many seeded fleets to simulate. `npm test` sets this to 1,000. */
const FLEETS = Number(process.env.SIMULATED_FLEETS ?? 25);

const FAULTS = [
  "crash-before",
  "crash-after",
  "lose-reply",
  "lose-reply",
  "RequestLimitExceeded",
  "InternalError",
];
const POOLS = [
  poolWith(
    'maxMachines = 3\nmaxJobs = 2\ngracePeriod = "20s"\nbootTimeout = "2m"',
    'spot = true\nsubnets = ["x", "y"]',
  ),
  poolWith('maxMachines = 2\ngracePeriod = 0\nbootTimeout = "2m"\nstopOnIdle = true'),
  poolWith('maxMachines = 4\nmaxBuilds = 1\ngracePeriod = "10s"\nbootTimeout = "2m"'),
  poolWith('maxMachines = 1\nmaxJobs = 4\nmaxAge = "2m"\ngracePeriod = "30s"\nbootTimeout = "2m"'),
];

/** Five minutes with faults, and then none until all is done or an hour has passed. */
async function simulateFleet(seed) {
  const random = seeded(seed);
  const pick = (list) => list[Math.floor(random() * list.length)];
  const [pool, worstLag] = [pick(POOLS), pick([0, 5000, 45_000])];
  const simulation = new Simulation({
    pool,
    random,
    bootMs: 20_000,
    lag: () => random() * worstLag,
  });
  const { model } = simulation;
  let injectsFaults = true;
  let submitted = 0;
  simulation.fault = (call) =>
    injectsFaults && random() < (call === "list" || call === "write" ? 0.04 : 0.3)
      ? pick(FAULTS)
      : undefined;
  model.refuse = () =>
    injectsFaults && random() < 0.15
      ? pick(["InsufficientInstanceCapacity", "VcpuLimitExceeded"])
      : undefined;
  model.failAfterLaunch = () =>
    injectsFaults && random() < 0.1 ? "Server.InternalError" : undefined;

  for (let step = 0; step < 60; step++) {
    for (let burst = random() < 0.08 ? 1 + random() * 4 : 0; burst >= 1; burst--, submitted++)
      simulation.submit(random() * 60_000);
    const victim = pick(model.alive);
    if (victim && random() < 0.02)
      model.enter(victim, "terminated", "Server.SpotInstanceTermination");
    if (victim?.state === "pending" && random() < 0.05) victim.neverBoots = true;
    if (random() < 0.02) simulation.crash();
    await simulation.step(5000);
  }
  injectsFaults = false;
  const billed = () => model.alive.filter(({ state }) => state !== "stopped");
  for (let step = 0, quiet = 0; step < 720 && quiet < 8; step++) {
    await simulation.step(5000);
    quiet = simulation.finished.length === submitted && billed().length === 0 ? quiet + 1 : 0;
  }
  return {
    seed,
    leaked: (pool.stopOnIdle ? billed() : model.alive).length,
    lost: submitted - simulation.finished.length,
    excess: Math.max(0, model.peak - pool.maxMachines),
    wrongKills: simulation.wrongKills.length,
    launched: model.instances.length,
  };
}

test(`through crashes and API faults, ${FLEETS} fleets leak nothing, lose no build and never pass maxMachines`, {
  timeout: Math.max(60_000, FLEETS * 200),
}, async () => {
  const runs = [];
  for (let seed = 0; seed < FLEETS; seed++) runs.push(await simulateFleet(seed));
  expect(
    runs
      .filter(({ leaked, lost, excess, wrongKills }) => leaked + lost + excess + wrongKills > 0)
      .slice(0, 8),
  ).toEqual([]);
  expect(runs.reduce((sum, { launched }) => sum + launched, 0)).toBeGreaterThan(2 * FLEETS);
});

test("a large launch walks a long list of sold-out placements once, and reaches on-demand", async () => {
  const pool = poolWith(
    "maxMachines = 40",
    'spot = true\nsubnets = ["u", "v", "w", "x", "y", "z"]',
  );
  const simulation = new Simulation({ pool, random: seeded(0), bootMs: 20_000, lag: () => 0 });
  let refusals = 0;
  simulation.model.refuse = ({ spot }) =>
    spot && ++refusals ? "InsufficientInstanceCapacity" : undefined;
  for (let n = 0; n < 40; n++) simulation.submit(600_000);
  for (let step = 0; step < 240; step++) await simulation.step(500);
  expect(simulation.running).toHaveLength(40);
  expect(refusals).toBeLessThanOrEqual(4 * 12);
});
