import { beforeEach, expect, test, vi } from "vitest";
import { Cluster, SharedSlots } from "../../src/cluster/index.ts";
import { RECONNECT_GRACE_MS } from "../../src/cluster/peers.ts";
import { activity, fakeScheduler, MemoryBackend, NEEDS } from "../memory-cluster.ts";
import { SteppedClock } from "../stepped-clock.ts";

const ROUND_MS = 250;
const GRACE_MS = 10_000;

let clock = new SteppedClock();
let backend = new MemoryBackend();
beforeEach(() => {
  clock = new SteppedClock();
  backend = new MemoryBackend();
});

async function join({ wantsToLead = true } = {}) {
  const scheduler = fakeScheduler(clock);
  const stopping = new AbortController();
  const cluster = new Cluster(scheduler, new SharedSlots(scheduler), backend, {
    stopping: stopping.signal,
    graceMs: () => GRACE_MS,
    wantsToLead: () => wantsToLead,
    lead: vi.fn(),
    follow: vi.fn(),
    report: () => "pools",
    loadDrains: vi.fn(),
    onProblem: vi.fn(),
  });
  await cluster.start();
  return Object.assign(cluster, { stop: () => stopping.abort() });
}

test("one scheduler leads, and another takes over in the round in which it stops", async () => {
  const first = await join();
  const second = await join();
  await clock.step(ROUND_MS);
  expect([first.leading, second.leading, second.leadersReport]).toEqual([true, false, "pools"]);
  first.stop();
  await clock.step(ROUND_MS);
  expect([first.leading, second.leading]).toEqual([false, true]);
  expect(first.role.follow).toHaveBeenCalledOnce();
  expect(second.role.lead).toHaveBeenCalledOnce();
});

test("a leader whose rounds hang for 4 s may no longer provision", async () => {
  const session = await backend.connect();
  backend.connect = async () => session;
  const leader = await join();
  session.sync = () => new Promise(() => {});
  await clock.step(3999);
  expect(leader.leading).toBe(true);
  await clock.step(1);
  expect(leader.leading).toBe(false);
  await expect(leader.publish({ pools: [], machines: [] })).rejects.toThrow("not the provisioner");
});

test("a new leader that is slow to start does not take its predecessor for the leader", async () => {
  const first = await join();
  const second = await join();
  await clock.step(ROUND_MS);
  second.role.lead = () => new Promise(() => {});
  first.close();
  await clock.step(ROUND_MS + 5000);
  expect([second.leading, second.leadersReport]).toEqual([false, undefined]);
});

test("the leader sees the demand of its peers, except one that is stopping", async () => {
  const leader = await join();
  const peer = await join();
  peer.scheduler.demand = () => [{ needs: NEEDS, count: 3 }];
  await clock.step(2 * ROUND_MS);
  expect(leader.workload().demand).toMatchObject([{ count: 3 }]);
  peer.stop();
  await clock.step(2 * ROUND_MS);
  expect(leader.workload().demand).toEqual([]);
});

test("a leaving machine counts as busy until every peer has seen the latest supply", async () => {
  const leader = await join();
  const peer = await join();
  await clock.step(ROUND_MS);
  const supply = { pools: [], machines: [] };
  await leader.publish(supply);
  expect(leader.workload().usage("ec2://p/i-1", true).busy).toBe(true);
  await clock.step(3 * ROUND_MS);
  expect(peer.scheduler.supply.mock.calls).toEqual([[supply]]);
  expect(leader.workload().usage("ec2://p/i-1", true).busy).toBe(false);
});

test("without the database, builds wait for the grace period and then go on alone", async () => {
  const cluster = await join();
  backend.down = true;
  await clock.step(GRACE_MS - 1);
  expect([cluster.leading, cluster.slots.leases.mode]).toEqual([false, "waiting"]);
  expect(cluster.role.onProblem).toHaveBeenLastCalledWith("down");
  expect(cluster.scheduler.closePools).not.toHaveBeenCalled();
  await clock.step(1);
  expect(cluster.slots.leases.mode).toBe("alone");
  expect(cluster.scheduler.closePools).toHaveBeenCalledOnce();
});

test("after an outage, no build starts and no machine is idle until peers can be back", async () => {
  const cluster = await join();
  const state = () => [cluster.slots.leases.mode, cluster.workload().usage("m", false).busy];
  backend.down = true;
  await clock.step(ROUND_MS);
  backend.down = false;
  await clock.step(RECONNECT_GRACE_MS);
  expect(state()).toEqual(["waiting", true]);
  expect(cluster.role.onProblem).toHaveBeenLastCalledWith(undefined);
  await clock.step(ROUND_MS);
  expect(state()).toEqual(["connected", false]);
});

test("the pools close when no scheduler has led for the grace period", async () => {
  const { scheduler } = await join({ wantsToLead: false });
  await clock.step(GRACE_MS - 1);
  expect(scheduler.closePools).not.toHaveBeenCalled();
  await clock.step(1);
  expect(scheduler.closePools).toHaveBeenCalledWith("no scheduler is provisioning");
});

test.for([
  ["on this host", {}, true],
  ["on another host", { host: "elsewhere" }, false],
])("a stopping peer %s is taken for a predecessor: %j, %s", async ([, keys, expected]) => {
  backend.activities.set("peer", activity({ stopping: true, ...keys }));
  expect((await join()).isPredecessorStopping).toBe(expected);
});
