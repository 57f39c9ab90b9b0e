import { describe, expect, test } from "vitest";
import { futureSteps } from "../../src/graph/future-steps.ts";
import { MachineSlots } from "../../src/scheduler/queue/machine-slots.ts";
import { place } from "../../src/scheduler/queue/placement.ts";
import { poolWith, Simulation, seeded } from "../ec2/simulation.ts";

const SECOND = 1000;

/** Machines have one slot and boot in a minute. */
function simulation(keys) {
  const pool = poolWith(keys);
  return new Simulation({ pool, random: seeded(1), bootMs: 60 * SECOND, lag: () => 0 });
}

const known = (farm, seconds, inputs) =>
  farm.submit(seconds * SECOND, { estimateMs: seconds * SECOND, inputs });

async function waitsOfWideLayer(keys) {
  const farm = simulation(keys);
  const first = known(farm, 200);
  const layer = Array.from({ length: 4 }, () => known(farm, 200, [first]));
  await farm.run(900);
  const waits = layer.map(({ startedAt, submittedAt }) => (startedAt - submittedAt) / SECOND);
  return { longest: Math.max(...waits), peak: farm.model.peak };
}

describe("a pool", () => {
  test("has machines ready for a wide layer, unless forecasts are off", async () => {
    expect(await waitsOfWideLayer("maxMachines = 9")).toEqual({ longest: 0, peak: 4 });
    expect((await waitsOfWideLayer("maxMachines = 9\nforecast = false")).longest).toBeGreaterThan(
      59,
    );
  });

  test("never passes maxMachines for a forecast", async () => {
    expect((await waitsOfWideLayer("maxMachines = 2")).peak).toBe(2);
  });

  test("launches nothing for a queue that will clear before a machine is up", async () => {
    const farm = simulation("minMachines = 1\nmaxMachines = 9");
    await farm.run(90);
    for (let count = 0; count < 5; count++) known(farm, 4);
    await farm.run(40);
    expect([farm.finished.length, farm.model.peak]).toEqual([5, 1]);
  });

  test("grows after all when the estimates prove wrong", async () => {
    const farm = simulation("minMachines = 1\nmaxMachines = 9");
    await farm.run(90);
    for (let count = 0; count < 3; count++) farm.submit(600 * SECOND, { estimateMs: SECOND });
    await farm.run(150);
    expect(farm.running).toHaveLength(3);
  });

  test("keeps idle machines over a short narrow part, and not over a long one", async () => {
    const launches = async (narrowSeconds) => {
      const farm = simulation("maxMachines = 3\ngracePeriod = 0");
      const layer = (inputs) => Array.from({ length: 3 }, () => known(farm, 200, inputs));
      layer([known(farm, narrowSeconds, layer())]);
      await farm.run(1200);
      return farm.model.instances.length;
    };
    expect([await launches(40), await launches(400)]).toEqual([3, 5]);
  });
});

test("a long build joins the pool machine that will be busy for as long", () => {
  const entries = Object.entries({ ending: [10, 10], lasting: [900] }).map(([uri, ends]) => {
    const slots = new MachineSlots();
    for (const end of ends) slots.take(end * SECOND);
    return {
      machine: { uri, maxJobs: 4, speedFactor: 1 },
      slots,
      pool: "p",
      builder: { up: true },
    };
  });
  const choice = (seconds, preferredMachine) => {
    const expectedRun = () => seconds && { start: 0, end: seconds * SECOND };
    const preferred = preferredMachine && { uri: preferredMachine, reason: "" };
    return place(entries, { inputs: [], expectedRun, preferred }, {}).entry.machine.uri;
  };
  expect([choice(undefined), choice(5), choice(600)]).toEqual(["ending", "ending", "lasting"]);
  expect([choice(20, "ending"), choice(600, "ending")]).toEqual(["ending", "lasting"]);
});

test("future steps come after all their inputs, up to the limit", () => {
  const step = (drvPath, unbuiltInputs, dependents = []) => ({
    ...{ drvPath, unbuiltInputs, dependents },
    state: "waiting",
  });
  const last = step("last", 2);
  const running = step("running", 0, [last, step("middle", 1, [last]), step("unreached", 2)]);
  expect(futureSteps([running], 9)).toMatchObject([
    { drvPath: "middle", inputs: ["running"] },
    { drvPath: "last", inputs: ["running", "middle"] },
  ]);
  expect(futureSteps([running], 1)).toHaveLength(1);
});
