import { setImmediate as settle } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { Peers, RECONNECT_GRACE_MS } from "../../src/cluster/peers.ts";
import { SharedSlots } from "../../src/cluster/shared-slots.ts";
import { SlotLeases } from "../../src/cluster/slot-leases.ts";
import { activity, fakeScheduler, MemoryBackend, NEEDS } from "../memory-cluster.ts";
import { SteppedClock } from "../stepped-clock.ts";

const CLAIM = { machine: "m", maxJobs: 2 };

async function connected(backend, leases = new SlotLeases()) {
  const session = await backend.connect();
  leases.use(session, "connected");
  return { leases, session };
}

describe("slot leases", () => {
  test("requests made together go out in one batch, sorted by machine", async () => {
    const { leases, session } = await connected(new MemoryBackend());
    await Promise.all(["b", "a", "b"].map((machine) => leases.acquire({ ...CLAIM, machine })));
    expect(session.batches).toMatchObject([
      [
        { machine: "a", take: 1 },
        { machine: "b", take: 2 },
      ],
    ]);
    expect(leases.loads()).toEqual({ a: 1, b: 2 });
  });

  test("two schedulers never exceed maxJobs, and a released slot can be leased again", async () => {
    const backend = new MemoryBackend();
    const { leases: first } = await connected(backend);
    const { leases: second } = await connected(backend);
    const release = await first.acquire(CLAIM);
    expect(await second.acquire(CLAIM)).toBeTypeOf("function");
    expect(await second.acquire(CLAIM)).toBeUndefined();
    release();
    await settle();
    expect(await second.acquire(CLAIM)).toBeTypeOf("function");
    expect([first.loads(), second.loads()]).toEqual([{}, { m: 2 }]);
  });

  test("on a new session, running builds lease again while new requests wait", async () => {
    const backend = new MemoryBackend();
    const { leases, session } = await connected(backend);
    await leases.acquire(CLAIM);
    session.close();
    const next = await backend.connect();
    leases.use(next, "waiting");
    const request = leases.acquire(CLAIM);
    await settle();
    expect(next.batches).toMatchObject([[{ load: 1, retake: 1, take: 0 }]]);
    leases.use(next, "connected");
    expect(await request).toBeTypeOf("function");
    expect(next.batches.at(-1)).toMatchObject([{ keep: [0], retake: 0, take: 1 }]);
  });

  test("a build that ends while its slot is being leased again frees that slot", async () => {
    const backend = new MemoryBackend();
    const { leases, session } = await connected(backend);
    const release = await leases.acquire(CLAIM);
    session.close();
    const next = await backend.connect();
    next.beforeReply = release;
    leases.use(next, "connected");
    await settle();
    expect(next.batches).toMatchObject([[{ retake: 1 }], [{ free: [0] }]]);
    expect(backend.locks.size).toBe(0);
  });

  test("a slot granted by a session that has since been lost starts no build", async () => {
    const { leases, session } = await connected(new MemoryBackend());
    session.beforeReply = () => leases.use(undefined, "waiting");
    void leases.acquire(CLAIM);
    await settle();
    expect(session.batches).toHaveLength(1);
    expect(leases.loads()).toEqual({});
  });

  test("alone, it grants every request except for a machine with maxBuilds", async () => {
    const leases = new SlotLeases();
    const plain = leases.acquire(CLAIM);
    const limited = leases.acquire({ ...CLAIM, machine: "fresh", maxBuilds: 1 });
    leases.use(undefined, "alone");
    expect(await plain).toBeTypeOf("function");
    expect(await limited).toBeUndefined();
  });
});

describe("peers", () => {
  test.each([
    [4, 2],
    [5, 2],
    [6, 1],
  ])("after notification 5, a report with serial %i leaves a load of %i", (serial, load) => {
    const peers = new Peers();
    peers.noteLoad("a", 5, "m", 2);
    peers.report({ a: activity({ serial, loads: { m: 1 } }) }, 0);
    expect(peers.loadOn("m")).toBe(load);
  });

  test("a missing peer keeps its load for the grace period, unless it was stopping", () => {
    const peers = new Peers();
    const stopping = activity({ loads: { m: 2 }, stopping: true });
    peers.report({ lost: activity({ loads: { m: 1 } }), stopping }, 0);
    const loads = [0, RECONNECT_GRACE_MS - 1, RECONNECT_GRACE_MS].map((now) => {
      peers.report({}, now);
      return peers.loadOn("m");
    });
    expect(loads).toEqual([1, 1, 0]);
  });
});

describe("shared slots", () => {
  async function setUp() {
    const clock = new SteppedClock();
    const backend = new MemoryBackend();
    const scheduler = fakeScheduler(clock);
    const shared = new SharedSlots(scheduler);
    const { session } = await connected(backend, shared.leases);
    return { clock, backend, shared, session, entry: scheduler.entry };
  }

  test("the database is not asked for a machine that peers are known to fill", async () => {
    const { shared, session, entry } = await setUp();
    shared.noteLoad("peer", 1, "ssh://m", 2);
    expect(await shared.acquire(entry)).toBeUndefined();
    expect(session.batches).toEqual([]);
  });

  test("a refused slot is withheld for 100 ms", async () => {
    const { clock, backend, shared, entry } = await setUp();
    await (await connected(backend)).leases.acquire({ machine: "ssh://m", maxJobs: 1 });
    expect(await shared.acquire(entry)).toBeUndefined();
    await clock.step(99);
    expect(entry.slots.free(1)).toBe(0);
    await clock.step(1);
    expect(entry.slots.free(1)).toBe(1);
  });

  test.each([
    ["an idle peer that waits for it", { waiting: [NEEDS] }, 1],
    ["a busier peer", { waiting: [NEEDS], loads: { other: 1 } }, 0],
    ["a peer that waits for another system", { waiting: [{ ...NEEDS, system: "t" }] }, 0],
  ])("with %s (%j), %i freed slots are withheld", async (_, peer, withheld) => {
    const { shared, entry } = await setUp();
    shared.peers.report({ peer: activity(peer) }, 0);
    (await shared.acquire(entry))();
    expect(entry.slots.free(1)).toBe(1 - withheld);
  });

  test("a peer's notification ends the withholding at once", async () => {
    const { clock, shared, entry } = await setUp();
    shared.peers.report({ peer: activity({ waiting: [NEEDS] }) }, 0);
    (await shared.acquire(entry))();
    shared.noteLoad("peer", 1, "ssh://m", 1);
    expect([entry.slots.free(2), entry.slots.load, clock.pending]).toEqual([1, 1, 0]);
  });
});
