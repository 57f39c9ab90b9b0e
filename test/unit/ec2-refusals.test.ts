import { describe, expect, test } from "vitest";
import { poolWith, Simulation, seeded } from "../ec2/simulation.ts";

const DAY_MS = 86_400_000;
const simulate = (keys, ec2) =>
  new Simulation({ pool: poolWith(keys, ec2), random: seeded(0), bootMs: 0, lag: () => 0 });
const placements = ({ model }) =>
  model.instances.map(({ type, subnet, spot }) => [type, subnet, spot]);
const launchProblem = ({ provisioner, pool }) => provisioner.launchProblem(pool);

describe("under the documented IAM policy", () => {
  test.each([
    ["ready", 'gracePeriod = "1h"'],
    ["stopped", "gracePeriod = 0\nstopOnIdle = true"],
  ])(
    "a %s machine that aged out of EC2 while no scheduler ran is replaced without a pause",
    async (stage, keys) => {
      const simulation = simulate(keys);
      const { model } = simulation;
      model.unknownIdCode = "UnauthorizedOperation";
      simulation.submit(1000);
      await simulation.run(60);
      expect(simulation.provisioner.members).toMatchObject([{ stage: { name: stage } }]);

      simulation.crash();
      model.enter(model.instances[0], "terminated");
      model.instances[0].agedOut = true;
      simulation.now += DAY_MS;
      simulation.submit(1000);
      for (let second = 0; second < 60; second++) {
        await simulation.run(1);
        expect(launchProblem(simulation)).toBeUndefined();
      }
      expect(simulation.finished).toHaveLength(2);
    },
  );

  test("a listed instance that may not be terminated is remembered, and pauses its pool", async () => {
    const simulation = simulate("gracePeriod = 0");
    simulation.fault = (call) => (call === "terminate" ? "UnauthorizedOperation" : undefined);
    simulation.submit(1000);
    await simulation.run(900);
    expect(simulation.provisioner.members).toMatchObject([{ stage: { name: "terminating" } }]);
    expect(launchProblem(simulation)).toContain("UnauthorizedOperation");
  });

  test("an instance that may not be stopped is terminated", async () => {
    const simulation = simulate("gracePeriod = 0\nstopOnIdle = true");
    simulation.fault = (call) => (call === "stop" ? "UnauthorizedOperation" : undefined);
    simulation.submit(1000);
    await simulation.run(60);
    expect(simulation.model.instances).toMatchObject([{ state: "terminated" }]);
  });
});

test.each([
  ["AuthFailure.ServiceLinkedRoleCreationNotPermitted", ({ spot }) => spot, ["a", "x", false], 1],
  ["UnauthorizedOperation", ({ spot }) => spot, ["a", "x", false], 4],
  ["InvalidParameterValue", ({ type }) => type === "a", ["b", "x", true], 2],
  ["InvalidParameterCombination", ({ type }) => type === "a", ["b", "x", true], 2],
  ["InvalidSubnetID.NotFound", ({ subnet }) => subnet === "x", ["a", "y", true], 1],
  ["InsufficientCapacityOnHost", ({ subnet }) => subnet === "x", ["a", "y", true], 1],
  ["InvalidKeyPair.NotFound", () => true, undefined, 1],
  ["AuthFailure", () => true, undefined, 1],
])(
  "%s rules out only the launches that it can be about",
  async (code, applies, placement, expectedRefusals) => {
    const simulation = simulate("", 'spot = true\nsubnets = ["x", "y"]');
    let refusals = 0;
    simulation.model.refuse = (launch) => (applies(launch) && ++refusals ? code : undefined);
    simulation.submit(1000);
    await simulation.run(14);
    expect([placements(simulation)[0], refusals]).toEqual([placement, expectedRefusals]);
    expect(launchProblem(simulation)).toEqual(
      placement ? undefined : expect.stringContaining(code),
    );
  },
);

describe("a reclaimed spot instance", () => {
  async function reclaim(ec2, times) {
    const simulation = simulate("minMachines = 1", `spot = true\n${ec2}`);
    for (let round = 0; round < times; round++) {
      await simulation.run(30);
      simulation.model.enter(
        simulation.model.alive[0],
        "terminated",
        "Server.SpotInstanceTermination",
      );
    }
    await simulation.run(14);
    return placements(simulation);
  }

  test("is replaced in another placement", async () => {
    expect((await reclaim('subnets = ["x", "y"]', 1))[1]).toEqual(["a", "y", true]);
  });

  test("is replaced in the same placement when no other is left", async () => {
    expect((await reclaim("onDemandFallback = false", 2)).map(([type]) => type)).toEqual([
      "a",
      "b",
      "a",
    ]);
  });
});

test.each(["launch", "terminate"])(
  "a scheduler that has lost the lead sends heartbeats, and no %s",
  async (call) => {
    const simulation = simulate("minMachines = 1\nmaxMachines = 2\ngracePeriod = 0");
    await simulation.run(30);
    simulation.fault = (name) => (name === call ? "RequestLimitExceeded" : undefined);
    simulation.submit(20_000);
    simulation.submit(20_000);
    await simulation.run(call === "launch" ? 5 : 60);
    expect(simulation.provisioner.members.map(({ stage }) => stage.name)).toContain(
      call === "launch" ? "launching" : "terminating",
    );

    const calls = [];
    simulation.fault = (name) => void calls.push(name);
    simulation.following = true;
    simulation.heartbeats = 0;
    await simulation.run(120);
    expect([calls, simulation.heartbeats]).toEqual([[], 2]);
  },
);
