import { expect, test, vi } from "vitest";
import { Durations } from "../../src/scheduler/durations.ts";
import { SteppedClock } from "../stepped-clock.ts";

const drv = (name) => `/my-nix/store/${"a".repeat(32)}-${name}.drv`;
const sample = (name, buildMs) => ({ drvPath: drv(name), system: "x", buildMs });

function setUp(maxNames) {
  const clock = new SteppedClock();
  const onLoaded = vi.fn();
  const history = { read: async () => [] };
  const durations = new Durations(clock, () => history.read(), onLoaded, maxNames);
  const learn = (name, ms, result = "built") => {
    const spans = [
      { phase: "build", start: 0, end: 7 },
      { phase: "queue", start: 7, end: 500 },
      { phase: "build", start: 500, end: 500 + ms },
      { phase: "download", start: 500 + ms, end: 1e6 },
    ];
    durations.learn({ drvPath: drv(name), system: "x", result, spans });
  };
  const estimate = (name, system = "x") => durations.estimateMs(drv(name), system);
  return { clock, onLoaded, durations, history, learn, estimate };
}

test("an estimate follows the last build phase of successes, smoothed", () => {
  const { learn, estimate } = setUp();
  learn("hello", 5, "failed");
  expect(estimate("hello")).toBeUndefined();
  learn("hello", 100);
  expect(estimate("hello")).toBe(100);
  learn("hello", 300);
  expect(estimate("hello")).toBe(200);
  expect(estimate("hello", "y")).toBeUndefined();
});

test("the exact name comes before the package's name", () => {
  const { learn, estimate } = setUp();
  learn("gcc-wrapper-13.2", 10);
  learn("gcc-13.2", 1000);
  learn("gcc-13.2.tar.xz", 200);
  expect(estimate("gcc-13.2")).toBe(1000);
  expect(estimate("gcc-14")).toBe(600);
  expect(estimate("gcc-wrapper-14")).toBe(10);
  expect(estimate("gcc-unwrapped")).toBeUndefined();
});

test("the names used least recently are forgotten", () => {
  const { learn, estimate } = setUp(4);
  for (const name of ["a", "b", "c"]) learn(name, 1);
  expect(["a", "b", "c"].map((name) => estimate(name))).toEqual([undefined, 1, 1]);
});

test("the history is read once, and does not replace what was learnt since", async () => {
  const { durations, history, learn, estimate } = setUp();
  const latestFirst = [sample("a", 800), sample("a", 0), sample("a", 0), sample("b", 9)];
  history.read = vi.fn(async () => latestFirst);
  learn("b", 1);
  await Promise.all([durations.load(), durations.load()]);
  await durations.load();
  expect([estimate("a"), estimate("b")]).toEqual([400, 1]);
  expect(history.read).toHaveBeenCalledOnce();
});

test("a slow history is waited for a second, and used when it comes", async () => {
  const { clock, onLoaded, durations, history, estimate } = setUp();
  history.read = () => clock.sleep(5000).then(() => [sample("a", 3)]);
  const loading = durations.load();
  await clock.step(1000);
  await loading;
  expect(onLoaded).not.toHaveBeenCalled();
  await clock.step(4000);
  expect(estimate("a")).toBe(3);
  expect(onLoaded).toHaveBeenCalledOnce();
});

test("a history that cannot be read is tried again after a minute", async () => {
  const { clock, durations, history, estimate } = setUp();
  history.read = () => Promise.reject(new Error("the database is away"));
  await durations.load();
  history.read = async () => [sample("a", 3)];
  await durations.load();
  expect(estimate("a")).toBeUndefined();
  await clock.step(60_000);
  await durations.load();
  expect(estimate("a")).toBe(3);
});
