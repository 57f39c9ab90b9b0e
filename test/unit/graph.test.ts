import { expect, test } from "vitest";
import { Graphs } from "../../src/graph/index.ts";
import { drvOf, fakeGateway, pathOf, settle, target } from "./fake-gateway.ts";

const PAIR = { top: { uses: ["base"] }, base: {} };

function setUp(graph, overrides, history = {}) {
  const gateway = fakeGateway(graph, overrides);
  const { store, builds: builder, clock, settings } = gateway;
  const estimates = new Map(Object.entries(history).map(([name, ms]) => [drvOf(name), ms]));
  const durations = { load: async () => {}, estimateMs: (drvPath) => estimates.get(drvPath) };
  const graphs = new Graphs({ store, builder, durations, clock, settings: () => settings });

  /** `results` is in the order of the targets, or is the error. It is absent until the end. */
  const request = async (names, clientName = "ci", options = {}) => {
    const controller = new AbortController();
    const client = { log: "", messages: [], leave: () => controller.abort(new Error("left")) };
    const follower = {
      report: ({ msg }) => client.messages.push(msg),
      progress: (counts) => Object.assign(client, { counts }),
      subscriber: () => ({
        log: (bytes) => void Object.assign(client, { log: client.log + bytes }),
        report() {},
      }),
    };
    const targets = names.map((name) => target(...name.split("!")));
    void graphs
      .start(targets, { name: clientName }, options)
      .follow(follower, controller.signal)
      .then((results) => targets.map(({ text }) => results.get(text)))
      .catch((error) => error)
      .then((results) => Object.assign(client, { results }));
    await settle();
    return client;
  };
  const leftOver = () => [graphs.size, clock.pending, gateway.reservations.size, ...store.held()];
  return { ...gateway, graphs, request, leftOver };
}

const statuses = ({ results }) => results.map((result) => result?.status ?? "stopped");

test("a dependent starts beside its unsaved input, and the result waits for both saves", async () => {
  const { request, step, started, leftOver } = setUp(PAIR);
  const client = await request(["top"]);
  expect(started()).toEqual(["base"]);
  await step("base").built();
  expect(step("top").options.near).toBe("a");
  expect(step("top").task.spec.inputs).toEqual([pathOf("base")]);
  await step("top").succeed();
  expect(client.results).toBeUndefined();
  await step("base").saved();
  expect(statuses(client)).toEqual(["Built"]);
  expect(client.counts).toEqual({ total: 2, done: 2, running: 0, failed: 0 });
  expect(leftOver()).toEqual([0, 0, 0]);
});

test("a valid target lists its wanted outputs, and builds nothing", async () => {
  const { request, store, started } = setUp({ lib: { outputs: ["dev", "out"] } });
  store.add("lib-dev");
  const [{ status, outputs }] = (await request(["lib!dev"])).results;
  expect([status, started()]).toEqual(["AlreadyValid", []]);
  expect([...outputs]).toEqual([
    [expect.stringMatching(/^sha256:[0-9a-f]{64}!dev$/), pathOf("lib-dev")],
  ]);
});

test("the longest path by history is submitted first, and operators see it", async () => {
  const { request, started, graphs } = setUp(
    { ...PAIR, short: {}, long: {} },
    {},
    { base: 1000, top: 5000, short: 2000, long: 9000 },
  );
  await request(["short", "top", "long"]);
  expect(started()).toEqual(["long", "base", "short"]);
  const [status] = graphs.statuses();
  expect(status).toMatchObject({ client: "ci", state: "building", steps: { total: 4, done: 0 } });
  expect(status.longestPathSeconds).toBeCloseTo(9, 0);
});

test("when the only copy of an input is lost, its dependent starts again after the save", async () => {
  const { request, step, started, leftOver } = setUp(PAIR);
  const client = await request(["top"]);
  await step("base").built();
  await step("base").machineLost();
  expect(step("top").task.signal.aborted).toBe(true);
  await step("base").built();
  expect(started()).toEqual(["base", "top"]);
  await step("base").saved();
  await step("top").succeed();
  expect([started(), statuses(client)]).toEqual([["base", "top", "top"], ["Built"]]);
  expect(leftOver()).toEqual([0, 0, 0]);
});

test("a step that becomes ready while an input is lost waits for that input", async () => {
  const { request, step, started, leftOver } = setUp({ top: { uses: ["a", "b"] }, a: {}, b: {} });
  const client = await request(["top"]);
  await step("a").built();
  await step("a").machineLost();
  await step("b").succeed();
  expect(started()).not.toContain("top");
  await step("a").succeed();
  await step("top").succeed();
  expect([statuses(client), leftOver()]).toEqual([["Built"], [0, 0, 0]]);
});

test("a floating input is resolved to its path, and is not built a second time", async () => {
  const { request, step, store } = setUp({
    top: { uses: ["base"], floating: true },
    base: { floating: true },
  });
  const client = await request(["top"]);
  await step("base").succeed("made-base");
  expect(step("top").task.spec.derivation.inputs).toEqual([pathOf("made-base")]);
  expect(store.held()).toContain(pathOf("made-base"));
  await step("top").succeed("made-top");
  const [[id, path]] = client.results[0].outputs;
  expect([path, store.realisations.get(id)]).toEqual([pathOf("made-top"), pathOf("made-top")]);
  expect(statuses(await request(["top", "base"]))).toEqual(["AlreadyValid", "AlreadyValid"]);
});

test("a failure is given once, with its log, and stops the other builds", async () => {
  const { request, step, leftOver } = setUp({ ...PAIR, other: {} });
  const client = await request(["base", "top", "other"]);
  await step("base").fail("no such header\n");
  expect(statuses(client)).toEqual(["PermanentFailure", "stopped", "stopped"]);
  expect(client.results[0].message).toMatch(/base\.drv.*> no such header/s);
  expect([step("other").task.signal.aborted, leftOver()]).toEqual([true, [0, 0, 0]]);
});

test("outputs that exist already are saved after another step has failed", async () => {
  const { request, step } = setUp({ good: {}, bad: {} });
  const client = await request(["good", "bad"]);
  await step("good").built();
  await step("bad").fail();
  await step("good").saved();
  expect(statuses(client)).toEqual(["Built", "PermanentFailure"]);
});

test("with keepGoing a failure is shown at once, and the other steps finish", async () => {
  const { request, step } = setUp({ ...PAIR, other: {} }, { keepGoing: true });
  const client = await request(["top", "other"]);
  await step("base").fail();
  expect(client.messages).toEqual([expect.stringContaining(drvOf("base"))]);
  await step("other").succeed();
  expect(statuses(client)).toEqual(["DependencyFailed", "Built"]);
  expect(client.counts).toEqual({ total: 3, done: 1, running: 0, failed: 2 });
});

test("a step that no machine fits fails before its inputs are built", async () => {
  const { request, started } = setUp({ ...PAIR, top: { uses: ["base"], system: "mips" } });
  const { results } = await request(["top"]);
  expect([results[0].message, started()]).toEqual([expect.stringContaining("mips"), []]);
});

test("a graph that cannot be planned leaves nothing behind", async () => {
  const { request, leftOver } = setUp(PAIR, { maxSteps: 1 });
  expect((await request(["top"])).results.message).toContain("gateway.maxSteps");
  expect(leftOver()).toEqual([0, 0, 0]);
});

test("a graph goes on for the grace period after its last client, and is then cancelled", async () => {
  const { request, step, clock, store, leftOver } = setUp(PAIR);
  const [first, second] = [await request(["top"]), await request(["top"])];
  first.leave();
  await clock.step(5000);
  second.leave();
  await step("base").succeed();
  await clock.step(999);
  expect([second.results.message, step("top").task.signal.aborted]).toEqual(["left", false]);
  expect(store.held()).toContain(pathOf("base"));
  await clock.step(1);
  await settle();
  expect([step("top").task.signal.aborted, leftOver()]).toEqual([true, [0, 0, 0]]);
});

test("the same request joins its graph, gets the log so far and ends the grace period", async () => {
  const { request, step, started, clock, graphs } = setUp(PAIR);
  (await request(["top", "base"])).leave();
  step("base").task.subscribers.log(Buffer.from("so far"));
  await clock.step(999);
  const again = await request(["base", "top"]);
  await clock.step(5000);
  expect(graphs.statuses()).toMatchObject([{ followers: 1 }]);
  await step("base").succeed();
  await step("top").succeed();
  expect([again.log, started()]).toEqual(["so far", ["base", "top"]]);
  expect(statuses(again)).toEqual(["Built", "Built"]);
});

test("a step that two graphs share outlives the one that started it", async () => {
  const { request, step, started, leftOver } = setUp({ ...PAIR, bad: {} });
  const ann = await request(["top", "bad"], "ann");
  const bob = await request(["base"], "bob");
  await step("bad").fail();
  expect(statuses(ann)).toEqual(["stopped", "PermanentFailure"]);
  await step("base").succeed();
  expect([statuses(bob), started(), leftOver()]).toEqual([["Built"], ["base", "bad"], [0, 0, 0]]);
});

test("cancelling all graphs tells their clients why, and cancels their builds", async () => {
  const { request, step, graphs, leftOver } = setUp(PAIR);
  const client = await request(["top"]);
  graphs.cancelAll(new Error("stopping"));
  await settle();
  expect([client.results.message, step("base").task.signal.aborted]).toEqual(["stopping", true]);
  expect(leftOver()).toEqual([0, 0, 0]);
});

test("a failed graph does not wait for a lost output to be built again", async () => {
  const { request, step } = setUp({ good: {}, bad: {} });
  const client = await request(["good", "bad"]);
  await step("good").built();
  await step("good").machineLost();
  await step("bad").fail();
  expect(statuses(client)).toEqual(["stopped", "PermanentFailure"]);
});

test("a deferred output is tried at the substituters once its path is known", async () => {
  const graph = { top: { uses: ["base"], floating: true }, base: { floating: true } };
  const { request, step, store } = setUp(graph);
  store.files.get(drvOf("top")).outputs[0].hashAlgorithm = "";
  await request(["top"]);
  await step("base").succeed("made");
  expect(store.asked).toEqual([step("top").task.spec.derivation.outputs[0].path]);
});

test("with keepGoing each failed step's log is quoted once, whichever targets need it", async () => {
  const graph = { a: {}, b: {}, one: { uses: ["a", "b"] }, two: { uses: ["a", "b"] } };
  const { request, step } = setUp(graph, { keepGoing: true });
  const client = await request(["one", "two"]);
  await step("a").fail("log of a\n");
  await step("b").fail("log of b\n");
  expect(statuses(client)).toEqual(["DependencyFailed", "DependencyFailed"]);
  const said = [...client.messages, ...client.results.map(({ message }) => message)].join();
  expect(said.match(/log of ./g)).toEqual(["log of a", "log of b"]);
});

test("an abandoned graph gives up a step that has just begun, and keeps an old one", async () => {
  const { request, step, started, clock } = setUp({ old: {}, young: {} }, { gracePeriod: 300_000 });
  const client = await request(["old", "young"]);
  step("old").task.beginAttempt("a", "");
  await clock.step(61_000);
  step("young").task.beginAttempt("a", "");
  expect(step("young").task.yieldSlot()).toBe(false);
  client.leave();
  expect(["old", "young"].map((name) => step(name).task.yieldSlot())).toEqual([false, true]);
  await settle();
  expect([started().sort(), step("young").task.background]).toEqual([
    ["old", "young", "young"],
    true,
  ]);
  await request(["old", "young"]);
  expect(step("young").task.background).toBe(false);
});

test("after a failure, the longest path has only steps that will run", async () => {
  const graph = { top: { uses: ["good", "bad"] }, good: {}, bad: {} };
  const { request, step, graphs } = setUp(graph, { keepGoing: true });
  await request(["top"]);
  await step("bad").fail();
  expect(
    graphs
      .live()[0]
      .details()
      .longestPath.map(({ name }) => name),
  ).toEqual(["good"]);
});

test("a step that no machine fits is put into the history", async () => {
  const { request, refusals } = setUp({ odd: { system: "y" } });
  await request(["odd"]);
  expect(refusals).toMatchObject([{ drvPath: drvOf("odd"), client: "ci" }]);
});

function withSlowDownload(overrides) {
  const rig = setUp({ top: { uses: ["base", "big"] }, base: {}, big: {} }, overrides);
  const { store } = rig;
  const { substitute } = store;
  store.cache.add(pathOf("big"));
  let end = () => {};
  const ended = new Promise((resolve) => {
    end = resolve;
  });
  store.substitute = (paths) =>
    (paths.length > 0 ? ended : Promise.resolve()).then(() => substitute(paths));
  return { ...rig, endDownload: () => settle(end()) };
}

test("a download holds up only the steps that need it", async () => {
  const { request, step, started, endDownload } = withSlowDownload();
  const client = await request(["top", "big"]);
  await step("base").succeed();
  expect(started()).toEqual(["base"]);
  await endDownload();
  await step("top").succeed();
  expect(statuses(client)).toEqual(["Built", "Substituted"]);
});

test("an output whose download fails is built, and a running step is not disturbed", async () => {
  const { request, step, started, store, endDownload, leftOver } = withSlowDownload();
  const client = await request(["top"]);
  store.cache.clear();
  await endDownload();
  await settle();
  step("base").task.subscribers.log(Buffer.from("once"));
  for (const name of ["base", "big", "top"]) await step(name).succeed();
  expect([started(), client.log, statuses(client)]).toEqual([
    ["base", "big", "top"],
    "once",
    ["Built"],
  ]);
  expect(leftOver()).toEqual([0, 0, 0]);
});

test("a target whose download was stopped by a failure is not reported as present", async () => {
  const { request, step } = withSlowDownload();
  const client = await request(["base", "big"]);
  await step("base").fail();
  expect(statuses(client)).toEqual(["PermanentFailure", "stopped"]);
});

test("one client's time limit does not fail another that shares the step", async () => {
  const { request, step, started } = setUp({ lib: {} });
  const hasty = await request(["lib"], "ann", { limits: { timeoutSeconds: 4 } });
  const patient = await request(["lib"]);
  await step("lib").fail("", "TimedOut");
  expect([statuses(hasty), started(), step("lib").task.spec.limits.timeoutSeconds]).toEqual([
    ["TimedOut"],
    ["lib", "lib"],
    0,
  ]);
  await step("lib").fail("", "TimedOut");
  expect(statuses(patient)).toEqual(["TimedOut"]);
});

test("a step that has failed is not run again after a download fails", async () => {
  const { request, step, started, store, endDownload } = withSlowDownload({ keepGoing: true });
  const client = await request(["base", "big"]);
  await step("base").fail();
  store.cache.clear();
  await endDownload();
  await settle();
  await step("big").succeed();
  expect([started(), statuses(client)]).toEqual([
    ["base", "big"],
    ["PermanentFailure", "Built"],
  ]);
});
