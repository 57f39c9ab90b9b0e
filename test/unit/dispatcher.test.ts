import { expect, test, vi } from "vitest";
import { HEALTHY, markDown } from "../../src/scheduler/builders/health.ts";
import { Client } from "../../src/scheduler/queue/client.ts";
import { Dispatcher } from "../../src/scheduler/queue/dispatcher.ts";
import { MachineSlots } from "../../src/scheduler/queue/machine-slots.ts";
import { PathLocations } from "../../src/stores/index.ts";
import { SteppedClock } from "../stepped-clock.ts";

/** A dispatcher with one machine of one slot, whose probes fail while it is down. */
function setUp() {
  const clock = new SteppedClock();
  const dispatcher = new Dispatcher({
    locations: new PathLocations(),
    settings: () => ({ clock, reconnectGraceMs: 60_000 }),
  });
  const setHealth = (health) => {
    Object.assign(builder, { health, up: health.state === "up" });
    dispatcher.reconsider();
  };
  const fail = (conclusive) =>
    setHealth(markDown(builder.health, { reason: "down", conclusive }, clock.now()));
  const builder = {
    up: true,
    health: HEALTHY,
    probe: vi.fn(() => queueMicrotask(() => fail(true))),
  };
  const machine = {
    uri: "a",
    systems: ["x"],
    maxJobs: 1,
    speedFactor: 1,
    supportedFeatures: [],
    mandatoryFeatures: [],
  };
  const entry = { machine, builder, slots: new MachineSlots() };
  const machineSet = { id: 0, entries: [entry] };
  const client = new Client("c");
  clock.every(1000, () => dispatcher.reconsider());
  function ask({ hasFallback = false, end = "back", ...kind } = {}) {
    const controller = new AbortController();
    const asked = { waits: [], answer: "pending", cancel: () => controller.abort("cancelled") };
    const request = {
      machineSet,
      client,
      needs: { system: "x", features: [] },
      avoid: [],
      inputs: [],
      hasFallback,
      onWanted: () => Object.assign(asked, { wanted: true }),
      ...kind,
    };
    dispatcher
      .acquire(
        { ...request, signal: controller.signal, onWait: (reason) => asked.waits.push(reason) },
        end,
      )
      .then((grant) => Object.assign(asked, { grant, answer: grant ? "granted" : "no machine" }))
      .catch((reason) => Object.assign(asked, { answer: reason }));
    return asked;
  }
  return { clock, dispatcher, builder, entry, machineSet, ask, fail, setHealth };
}

test("a released slot goes to the next build, and a retry comes first", async () => {
  const { clock, ask, entry } = setUp();
  const [first, second, retry] = [ask(), ask(), ask({ end: "front" })];
  await clock.step();
  first.grant.release();
  first.grant.release();
  await clock.step();
  expect([second.answer, second.waits, retry.answer]).toEqual(["pending", ["slot"], "granted"]);
  expect([entry.slots.taken, entry.slots.downloading]).toEqual([1, 1]);
});

test("a build that is cancelled while its lease is under way gives the slot back", async () => {
  const { clock, dispatcher, ask, entry } = setUp();
  const giveBack = vi.fn();
  dispatcher.leases = { away: false, acquire: () => clock.sleep(100).then(() => giveBack) };
  const asked = ask();
  asked.cancel();
  await clock.step(100);
  expect([asked.answer, giveBack.mock.calls.length, entry.slots.busy]).toEqual([
    "cancelled",
    1,
    false,
  ]);
});

test("a slot that another scheduler has is not counted, and the build keeps its place", async () => {
  const { clock, dispatcher, ask, entry } = setUp();
  const acquire = async () => void entry.slots.observePeers(1);
  dispatcher.leases = { away: false, acquire };
  const [first, second] = [ask(), ask()];
  await clock.step();
  expect([entry.slots.taken, entry.slots.started]).toEqual([0, 0]);
  dispatcher.leases = { away: false, acquire: async () => () => {} };
  entry.slots.observePeers(0);
  await clock.step(1000);
  expect([first.answer, second.answer]).toEqual(["granted", "pending"]);
});

test("a machine that never worked gets one more try", async () => {
  const { clock, builder, ask, fail } = setUp();
  fail(false);
  const asked = ask();
  await clock.step();
  expect([asked.answer, builder.probe.mock.calls.length]).toEqual(["no machine", 1]);
});

test.for([
  [59_000, "granted"],
  [61_000, "no machine"],
])("a machine that was working and is back after %d ms: %s", async ([downMs, answer]) => {
  const { clock, builder, ask, fail, setHealth } = setUp();
  builder.lostAt = clock.now();
  fail(false);
  const [patient, withFallback] = [ask(), ask({ hasFallback: true })];
  await clock.step(downMs);
  setHealth(HEALTHY);
  await clock.step();
  expect([patient.answer, patient.waits.at(-1), withFallback.answer]).toEqual([
    answer,
    "reconnect",
    "no machine",
  ]);
  expect(builder.probe.mock.calls.length).toBeGreaterThan(10);
});

test("a list that an edit has emptied gets 10 s to be mended", async () => {
  const { clock, machineSet, ask } = setUp();
  Object.assign(machineSet, { entries: [], editedAt: clock.now() });
  const asked = ask();
  await clock.step(9000);
  expect(asked.answer).toBe("pending");
  await clock.step(1000);
  expect(asked.answer).toBe("no machine");
});

test("a build in the background gets only a slot that nobody else waits for", async () => {
  const { clock, ask } = setUp();
  const [first, background, second] = [ask(), ask({ background: true }), ask()];
  await clock.step();
  first.grant.finish();
  await clock.step();
  expect([background.answer, second.answer]).toEqual(["pending", "granted"]);
  second.grant.finish();
  await clock.step();
  expect([background.answer, background.wanted]).toEqual(["granted", undefined]);
  ask({ background: true });
  expect(background.wanted).toBeUndefined();
  ask();
  expect(background.wanted).toBe(true);
});

test("a build for one machine takes no other, and makes no pool grow", async () => {
  const { clock, ask, dispatcher, machineSet, entry } = setUp();
  machineSet.withPools = true;
  dispatcher.pools = [{ ...entry.machine, name: "pool" }];
  const [elsewhere, here] = [ask({ only: "b" }), ask({ only: "a" })];
  await clock.step();
  expect([elsewhere.answer, here.answer]).toEqual(["no machine", "granted"]);
});

test("builds move in and out of the background, and give up only the slots that are wanted", async () => {
  const { clock, ask, dispatcher, machineSet, entry } = setUp();
  entry.machine.maxJobs = 2;
  machineSet.withPools = true;
  dispatcher.pools = [{ ...entry.machine, name: "pool" }];
  let abandoned = false;
  const [early, late, queued] = [1, 2, 3].map(() => ask({ isInBackground: () => abandoned }));
  const launching = () => dispatcher.queue.groups().flatMap((group) => dispatcher.poolsFor(group));
  await clock.step();
  expect(launching()).toHaveLength(1);
  abandoned = true;
  dispatcher.reviewBackground();
  expect([launching(), late.wanted]).toEqual([[], undefined]);
  entry.slots.drained = true;
  const urgent = ask();
  expect(late.wanted).toBeUndefined();
  entry.slots.drained = false;
  dispatcher.reconsider();
  expect([early.wanted, late.wanted]).toEqual([undefined, true]);
  late.grant.finish();
  await clock.step();
  expect([urgent.answer, queued.answer, early.wanted]).toEqual(["granted", "pending", undefined]);
  abandoned = false;
  dispatcher.reviewBackground();
  expect(launching()).toHaveLength(1);
});
