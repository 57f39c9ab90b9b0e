import { expect, test, vi } from "vitest";
import { limitsOf } from "../../src/gateway/index.ts";
import { derivation, drvOf, fakeGateway, NEVER, pathOf, settle } from "./fake-gateway.ts";

const NO_LIMITS = limitsOf({});

function setUp(settings) {
  const gateway = fakeGateway({}, settings);
  const start = (name, { limits, priority = 0, ...options } = {}) => {
    const request = { drvPath: drvOf(name), derivation: derivation(name, options), limits };
    const reservation = gateway.builds.reserve({ system: "x", features: [] });
    return gateway.builds.startStep(
      request,
      { name: "ci" },
      { reservation, priority, since: 0 },
      NEVER,
    );
  };
  return { ...gateway, start };
}

/** Returns the function that leaves. */
function follow({ task }, log = () => {}) {
  const controller = new AbortController();
  task.follow(controller.signal, { log, report() {} }).catch(() => {});
  return () => controller.abort(new Error("left"));
}

test("simultaneous requests share one build, and keep no slot reserved", async () => {
  const { start, started, reservations } = setUp();
  const [first, second] = await Promise.all([start("x"), start("x")]);
  expect(second).toBe(first);
  expect([started(), reservations.size]).toEqual([["x"], 0]);
});

test("a request with direct inputs shares a build with one that lists their closure", async () => {
  const { start, store } = setUp();
  store.add("libc");
  store.add("cc", { references: [pathOf("libc")] });
  const direct = await start("x", { sources: ["cc"] });
  expect(await start("x", { sources: ["libc", "cc"] })).toBe(direct);
  expect(direct.task.spec.inputs).toEqual([pathOf("cc"), pathOf("libc")].sort());
});

test("other contents under the same .drv path are another build", async () => {
  const { start } = setUp();
  expect(await start("x", { env: { flag: "1" } })).not.toBe(await start("x"));
});

test("one who joins during the download gets the log and the outputs, but no slot", async () => {
  const { start, step } = setUp();
  const [early, late, log] = [vi.fn(), vi.fn(), vi.fn()];
  (await start("x")).watchOutputs({ built: early, lost() {} });
  step("x").task.subscribers.log(Buffer.from("hello"));
  await step("x").built();
  const joined = await start("x");
  joined.watchOutputs({ built: late, lost() {} });
  follow(joined, log);
  const outputs = new Map([["out", pathOf("x")]]);
  expect(early.mock.calls).toEqual([[outputs, { machine: { uri: "a" } }]]);
  expect([late.mock.calls, String(log.mock.calls[0][0])]).toEqual([[[outputs]], "hello"]);
});

test("the last to leave cancels the build, and the next request starts another", async () => {
  const { start } = setUp();
  const build = await start("x");
  const [first, second] = [follow(build), follow(await start("x"))];
  first();
  expect(build.task.signal.aborted).toBe(false);
  second();
  const next = await start("x");
  await settle();
  expect([build.task.signal.aborted, next.task.signal.aborted]).toEqual([true, false]);
  expect(await start("x")).toBe(next);
});

test("outputs are returned without a build only if the store has them all", async () => {
  const { start, store, reservations } = setUp();
  const outputs = ["dev", "out"];
  for (const name of ["whole", "whole-dev", "half"]) store.add(name);
  expect([...(await start("whole", { outputs })).keys()]).toEqual(outputs);
  expect(await start("half", { outputs })).toHaveProperty("task");
  expect(reservations.size).toBe(0);
});

test("a floating output is remembered until it is collected", async () => {
  const { start, step, store } = setUp();
  await start("x", { floating: true });
  await step("x").succeed("made");
  expect(await start("x", { floating: true })).toEqual(new Map([["out", pathOf("made")]]));
  store.valid.delete(pathOf("made"));
  expect(await start("x", { floating: true })).toHaveProperty("task");
});

test("a failure is described with its log, which is stored, and is not remembered", async () => {
  const { start, step, logs } = setUp();
  const build = await start("x");
  await step("x").fail("oops\n");
  expect(build.describe(await build.task.outcome)).toMatch(/x\.drv' on 'a' failed.*> oops$/s);
  expect(logs.get("x")).toEqual({ text: "oops\n", ended: true });
  expect(await start("x")).not.toBe(build);
});

test("outputs are saved only after the inputs", async () => {
  const { start, step, store } = setUp();
  await start("base");
  await step("base").built();
  await start("top", { sources: ["base"] });
  await step("top").succeed();
  expect(store.valid.has(pathOf("top"))).toBe(false);
  await step("base").saved();
  expect([...store.valid.keys()]).toEqual([pathOf("base"), pathOf("top")]);
});

test("a lost input cancels all that was started on it, and is no longer offered", async () => {
  const { start, step, store } = setUp();
  const base = await start("base");
  await step("base").built();
  const mid = await start("mid", { sources: ["base"] });
  await step("mid").succeed();
  const top = await start("top", { sources: ["mid"] });
  await step("base").machineLost();
  expect([base, mid, top].map(({ inputLost }) => inputLost)).toEqual([false, true, true]);
  expect([(await top.task.outcome).result, store.valid.size]).toEqual(["cancelled", 0]);
  await expect(start("late", { sources: ["base"] })).rejects.toThrow("is missing");
});

test("a system that no machine has never reaches the scheduler", async () => {
  const { start, started } = setUp();
  await expect(start("x", { system: "mips" })).rejects.toThrow("no machine builds mips");
  expect(started()).toEqual([]);
});

test.each([
  [0, 0, 0],
  [0, 5, 5],
  [60_000, 0, 60],
  [60_000, 5, 5],
  [60_000, 99, 60],
])("an operator's %i ms and a client's %i s make %i s", async (buildTimeout, wanted, expected) => {
  const limits = { ...NO_LIMITS, timeoutSeconds: wanted, keepFailed: true };
  const { task } = await setUp({ limits: { timeoutSeconds: buildTimeout / 1000 } }).start("x", {
    limits,
  });
  expect(task.spec.limits).toEqual({ ...NO_LIMITS, timeoutSeconds: expected });
});

test.each([
  [true, "cache:abc", true],
  [true, "farm:abc", false],
  [false, "cache:abc", false],
])("with buildersSubstitute %s, an input signed %s gives %s", async (allowed, signature, used) => {
  const { start, store } = setUp({ buildersSubstitute: allowed });
  store.add("cc", { signatures: [signature] });
  expect((await start("x", { sources: ["cc"] })).task.spec.substitute).toBe(used);
});

test("a single request leaves substitution by builders to Nix's own setting", async () => {
  const { builds, store } = setUp();
  store.add("cc", { signatures: ["cache:abc"] });
  const request = { drvPath: drvOf("x"), derivation: derivation("x", { sources: ["cc"] }) };
  const { task } = await builds.startStep(request, { name: "ci" }, undefined, NEVER);
  expect(task.spec.substitute).toBe(false);
});

test("a graph that joins a build can raise its priority, and never lowers it", async () => {
  const { start } = setUp();
  const priorities = [];
  for (const priority of [1, 99, 5])
    priorities.push((await start("x", { priority })).task.priority);
  expect(priorities).toEqual([1, 99, 99]);
});

test("an impure derivation is built each time", async () => {
  const { builds, step, started } = setUp();
  const request = { drvPath: drvOf("x"), derivation: derivation("x", { floating: true }) };
  request.derivation.outputs[0].hash = "impure";
  await builds.startStep(request, { name: "ci" }, undefined, NEVER);
  await step("x").succeed("made");
  await builds.startStep(request, { name: "ci" }, undefined, NEVER);
  expect(started()).toEqual(["x", "x"]);
});

test("a build's spec says how it was asked for", async () => {
  const { start, builds } = setUp();
  const single = (name, untrusted) => {
    const request = { drvPath: drvOf(name), derivation: derivation(name), untrusted };
    return builds.startStep(request, { name: "ci" }, undefined, NEVER);
  };
  const started = [await start("x"), await single("y"), await single("z", true)];
  const origins = started.map(({ task }) => task.spec.origin);
  expect(origins).toEqual(["graph", "trusted-request", "untrusted-request"]);
});
