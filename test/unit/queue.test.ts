import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { answer } from "../../src/build-hook/admission.ts";
import { mismatchReason } from "../../src/machines/index.ts";
import { bench, HEALTHY, reinstate } from "../../src/scheduler/builders/health.ts";
import { MachineSlots } from "../../src/scheduler/queue/machine-entry.ts";
import { place } from "../../src/scheduler/queue/placement.ts";
import { PostponedBuilds } from "../../src/scheduler/queue/postponed-builds.ts";
import { Client, Queue } from "../../src/scheduler/queue/queue.ts";

const MIB = 2 ** 20;

function seat(uri, { load = 0, held = [], slots = new MachineSlots(), ...machine } = {}) {
  const defaults = {
    systems: ["x"],
    maxJobs: 4,
    speedFactor: 1,
    supportedFeatures: [],
    mandatoryFeatures: [],
  };
  slots.load += load;
  return {
    machine: { uri, ...defaults, ...machine },
    slots,
    builder: { up: true, holds: (path) => held.includes(path) },
  };
}

const entry = (machineSet, client, features = [], system = "x") => ({
  machineSet,
  client,
  needs: { system, features },
  avoid: [],
  inputs: [],
});

describe("placement", () => {
  const choice = (entries, narSize) =>
    place(entries, narSize ? [{ path: "p", narSize }] : [])?.machine.uri;

  test("is the manual's when there is nothing to copy, with ties to the earlier line", () => {
    expect(choice([seat("a"), seat("b")])).toBe("a");
    expect(choice([seat("a", { load: 1, speedFactor: 9 }), seat("b")])).toBe("b");
    expect(choice([seat("a", { load: 4 })])).toBeUndefined();
  });

  test("accepts more load to spare a large copy, but not a small one", () => {
    const entries = [seat("idle"), seat("holder", { load: 1, held: ["p"] })];
    expect([choice(entries, 1024 * MIB), choice(entries, 20 * MIB)]).toEqual(["holder", "idle"]);
  });
});

describe("turns", () => {
  /** Runs the queue with every build ending in the order of starting, and returns the order. */
  function drain(queue, count) {
    const [running, order] = [[], []];
    while (order.length < count) {
      const next = queue.assign();
      if (next) order.push(running[running.push(next) - 1].entry);
      else queue.release(running.shift());
    }
    return order;
  }

  test.each([1, 8])("clients get %d slots in proportion to their shares", (maxJobs) => {
    const [queue, machineSet] = [new Queue(), { id: 0, entries: [seat("a", { maxJobs })] }];
    const [big, small] = [new Client("big", 3), new Client("small", 1)];
    for (const client of [big, small])
      for (let n = 0; n < 400; n++) queue.add(entry(machineSet, client));
    expect(drain(queue, 400).filter(({ client }) => client === small).length / 400).toBeCloseTo(
      0.25,
      1,
    );
  });

  test("a build that only one machine can take is not starved, even by a more deserving client", () => {
    const queue = new Queue();
    const machineSet = {
      id: 0,
      entries: [
        seat("kvm", { maxJobs: 1, supportedFeatures: ["kvm"] }),
        seat("plain", { maxJobs: 1 }),
      ],
    };
    const [favoured, other] = [new Client("favoured", 1000), new Client("other")];
    other.running = 50;
    for (let n = 0; n < 100; n++) queue.add(entry(machineSet, favoured));
    const scarce = entry(machineSet, other, ["kvm"]);
    queue.add(scarce);
    expect(drain(queue, 6)).toContain(scarce);
  });
});

test("under random arrivals, cancellations and faults, the queue keeps its promises", () => {
  const features = fc.subarray(["kvm", "big"]);
  const machine = fc.record({
    host: fc.nat(4),
    systems: fc.subarray(["x", "y"], { minLength: 1 }),
    maxJobs: fc.nat(3),
    speedFactor: fc.constantFrom(1, 1.5, 4),
    supportedFeatures: features,
    mandatoryFeatures: fc.constantFrom([], [], ["kvm"]),
  });
  const kind = fc.constantFrom(
    "arrive",
    "arrive",
    "arrive",
    "finish",
    "cancel",
    "crash",
    "recover",
    "edit",
  );
  const step = fc.record({
    kind,
    pick: fc.nat(),
    features,
    system: fc.constantFrom("x", "y", "builtin"),
  });

  const simulate = (machines, steps) => {
    const slots = Array.from({ length: 5 }, () => new MachineSlots());
    const entries = machines.map(({ host, ...rest }) =>
      seat(`m${host}`, { ...rest, slots: slots[host] }),
    );
    const [queue, machineSet, clients] = [
      new Queue(),
      { id: 0, entries },
      [new Client("a"), new Client("b", 200)],
    ];
    const [all, ended] = [[], []];
    let [waiting, running] = [[], []];
    const take = (list, pick) => list.splice(pick % Math.max(1, list.length), 1);
    const wait = (build, end) => queue.add(waiting[waiting.push(build) - 1], end);
    const loadOn = ({ slots }) => running.filter((build) => build.seat.slots === slots).length;

    for (const { kind, pick, features, system } of steps) {
      const target = entries[pick % entries.length];
      if (kind === "arrive")
        wait(all[all.push(entry(machineSet, clients[pick % 2], features, system)) - 1]);
      if (kind === "cancel")
        for (const build of take(waiting, pick)) ended.push(queue.remove(build) && build);
      if (kind === "finish")
        for (const build of take(running, pick)) ended.push(queue.release(build) ?? build.entry);
      if (kind === "edit")
        machineSet.entries = entries.filter((_, index) => (pick >> index) % 4 !== 0);
      if (kind === "crash" || kind === "recover") target.builder.up = kind === "recover";
      for (const lost of running.filter(({ seat }) => !seat.builder.up))
        wait(queue.release(lost) ?? lost.entry, "front");
      running = running.filter(({ seat }) => seat.builder.up);

      for (let next = queue.assign(); next; next = queue.assign()) {
        expect(
          waiting.includes(next.entry) &&
            machineSet.entries.includes(next.seat) &&
            next.seat.builder.up,
        ).toBe(true);
        expect(mismatchReason(next.seat.machine, next.entry.needs)).toBeUndefined();
        expect(loadOn(next.seat)).toBeLessThan(next.seat.machine.maxJobs);
        waiting = waiting.filter((build) => build !== next.entry);
        running.push(next);
      }
      const idle = machineSet.entries.filter(
        (seat) => seat.builder.up && loadOn(seat) < seat.machine.maxJobs,
      );
      expect(
        waiting.some(({ needs }) => idle.some(({ machine }) => !mismatchReason(machine, needs))),
      ).toBe(false);
    }
    const accounted = [...ended, ...waiting, ...running.map((build) => build.entry)];
    expect(accounted.map((build) => all.indexOf(build)).sort((a, b) => a - b)).toEqual([
      ...all.keys(),
    ]);
    expect(queue.size).toBe(waiting.length);
  };
  const steps = fc.array(step, { maxLength: 150, size: "max" });
  fc.assert(fc.property(fc.array(machine, { minLength: 1, maxLength: 6 }), steps, simulate), {
    numRuns: 300,
  });
});

test("a postponed build counts once, and not after it has expired", () => {
  const postponed = new PostponedBuilds();
  for (const [key, expiresAt] of [
    ["a", 10],
    ["a", 20],
    ["b", 15],
  ])
    postponed.note(key, { ...entry({ id: 0 }), expiresAt });
  expect([0, 16, 20].map((now) => postponed.kinds(now)[0]?.count ?? 0)).toEqual([2, 1, 0]);
});

test("back-off doubles with each incident, and survives a good probe", () => {
  const setback = { reason: "down", conclusive: true };
  const first = bench(HEALTHY, setback, 0);
  expect(bench(first, setback, 100).probeAt).toBe(2000);
  const second = bench(first, setback, 2000);
  expect(second.probeAt).toBe(6000);
  expect(bench(reinstate(second), setback, 10_000).probeAt).toBe(18_000);
  expect(bench({ state: "up", failures: 50 }, setback, 0).probeAt).toBe(300_000);
});

describe("an offer to a full farm", () => {
  const reply = ({ queued = 1, free = 100, local }) =>
    answer({
      availability: { fitting: ["a"], capacity: 2, queued },
      room: { free, total: 100 },
      lookAhead: 10,
      local,
    });
  const local = (declined) => ({ maxJobs: 2, slotFree: false, declined, speedFactor: 0 });

  test("is accepted ahead, within the look-ahead and the descriptors", () => {
    expect([reply({}), reply({ queued: 10 }), reply({ free: 5 })]).toEqual([
      "accept",
      "postpone",
      "postpone",
    ]);
  });

  test("may use the last descriptors if nothing of its kind is waiting", () => {
    expect([reply({ queued: 0, free: 5 }), reply({ queued: 0, free: 0 })]).toEqual([
      "accept",
      "postpone",
    ]);
  });

  test("is left to local slots until they have a wave waiting, and once the farm has", () => {
    const replies = [
      reply({ local: local(1) }),
      reply({ local: local(2) }),
      reply({ local: local(9), queued: 2 }),
    ];
    expect(replies).toEqual(["decline", "accept", "decline"]);
  });
});
