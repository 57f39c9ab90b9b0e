import { expect, test, vi } from "vitest";
import { GatewayStore } from "../../src/gateway/index.ts";
import { StoreCollector } from "../../src/gateway/store-collector.ts";
import { Holds } from "../../src/stores/holds.ts";
import { SessionPool } from "../../src/stores/index.ts";
import { fakeStore } from "../fake-store.ts";
import { SteppedClock } from "../stepped-clock.ts";
import { NEVER, pathOf } from "./fake-gateway.ts";

/** Each session's `roots` are what it has pinned. */
function setUp({ othersCollect = false, valid = [], unfinished = [] } = {}) {
  const clock = new SteppedClock();
  const paths = new Map(valid.map((path) => [path, { path, narSize: 10 }]));
  const opened = [];
  const calls = {
    collectGarbage: vi.fn(async () => paths.clear()),
    deletePaths: vi.fn(async () => {}),
  };
  const sessions = new SessionPool(clock, async () => {
    const roots = [];
    opened.push({ ...fakeStore(paths), ...calls, roots, pin: async (more) => roots.push(...more) });
    return opened.at(-1);
  });
  const holds = new Holds(sessions, othersCollect);
  const use = (signal, work) => sessions.use(signal, ({ store }) => work(store));
  const batches = vi.fn(() => [[...paths.keys()], unfinished]);
  const options = { clock, maxSize: () => 15, shared: () => false, onProblem: vi.fn() };
  const store = { sessions, holds, use, forget() {}, renewSessions: () => sessions.renew() };
  const collector = new StoreCollector(
    store,
    { batches, usedAt: (path) => valid.indexOf(path), touch() {} },
    options,
    async () => {},
  );
  const roots = () => opened.flatMap(({ connection, roots }) => (connection.open ? roots : []));
  return { clock, holds, roots, collector, batches, ...calls, ...options };
}

test("in a store that others collect, paths are roots until the last hold is released", async () => {
  const { clock, holds, roots } = setUp({ othersCollect: true });
  const [first, second] = [holds.take(), holds.take()];
  await Promise.all([first.add(["a"]), second.add(["b"])]);
  first.release();
  await clock.step();
  expect([roots(), holds.has("a"), holds.has("b")]).toEqual([["a", "b"], false, true]);
  second.release();
  await clock.step();
  expect(roots()).toEqual([]);
});

test("in our own store, holds become roots only for a collection, also those taken during it", async () => {
  const { clock, holds, roots } = setUp();
  await holds.take().add(["before"]);
  expect(roots()).toEqual([]);
  await holds.sparing(async () => {
    await holds.take().add(["during"]);
    expect(roots()).toEqual(["before", "during"]);
  });
  await clock.step();
  expect(roots()).toEqual([]);
});

test("a path of another store is not held, since Nix would refuse the rest with it", async () => {
  const options = { root: "/nowhere", storeDir: "/nix/store", nix: {}, clock: new SteppedClock() };
  const store = new GatewayStore(options);
  const paths = [`/other/${"a".repeat(32)}-x`, pathOf("own")];
  await store.holdUntil(NEVER).add(paths);
  expect(paths.map((path) => store.paths.holds.has(path))).toEqual([false, true]);
});

test("the store is measured once, and collected when what was added takes it past the limit", async () => {
  const { clock, collector, batches, collectGarbage } = setUp({ valid: ["a"] });
  collector.grew(0);
  await clock.step();
  collector.grew(5);
  await clock.step(60_000);
  expect([batches.mock.calls.length, collectGarbage.mock.calls.length]).toEqual([1, 0]);
  batches.mockReturnValueOnce([["a"], ["a"]]);
  collector.grew(1);
  await clock.step();
  expect(collectGarbage.mock.calls).toEqual([[8]]);
});

test("what a killed scheduler left half written is removed, unless somebody holds it", async () => {
  const { clock, collector, holds, deletePaths } = setUp({ unfinished: ["left", "arriving"] });
  await holds.take().add(["arriving"]);
  collector.grew(0);
  await clock.step();
  expect(deletePaths.mock.calls).toEqual([[["left"]]]);
});

test("a collector that fails says so, and tries ever less often", async () => {
  const { clock, collector, collectGarbage, onProblem } = setUp({ valid: ["a", "b"] });
  collectGarbage.mockRejectedValue(new Error("disk I/O error"));
  collector.grew(0);
  await clock.step(3_600_000);
  expect(onProblem).toHaveBeenLastCalledWith("disk I/O error");
  expect(collectGarbage.mock.calls.length).toBeLessThan(20);
});
