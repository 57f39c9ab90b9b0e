import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { answer } from "../../src/build-hook/admission.ts";
import { mismatchReason } from "../../src/machines/index.ts";
import { HEALTHY, markDown, markUp } from "../../src/scheduler/builders/health.ts";
import { Client } from "../../src/scheduler/queue/client.ts";
import { MachineSlots } from "../../src/scheduler/queue/machine-slots.ts";
import { place } from "../../src/scheduler/queue/placement.ts";
import { PostponedBuilds } from "../../src/scheduler/queue/postponed-builds.ts";
import { Queue } from "../../src/scheduler/queue/queue.ts";
import { PathLocations } from "../../src/stores/index.ts";

const MIB = 2 ** 20;

function entry(uri, { load = 0, slots = new MachineSlots(), ...machine } = {}) {
  const defaults = {
    systems: ["x"],
    maxJobs: 4,
    speedFactor: 1,
    supportedFeatures: [],
    mandatoryFeatures: [],
  };
  for (let n = 0; n < load; n++) slots.take();
  return {
    machine: { uri, ...defaults, ...machine },
    slots,
    builder: { up: true },
  };
}

const queued = (machineSet, client, features = [], system = "x") => ({
  machineSet,
  client,
  needs: { system, features },
  avoid: [],
  inputs: [],
});

describe("placement", () => {
  const paths = new PathLocations();
  paths.note("p", "holder", true);
  const choice = (entries, narSize) =>
    place(entries, { inputs: narSize ? [{ path: "p", narSize }] : [] }, paths)?.entry.machine.uri;

  test("is the manual's when there is nothing to copy, with ties to the earlier line", () => {
    expect(choice([entry("a"), entry("b")])).toBe("a");
    expect(choice([entry("a", { load: 1, speedFactor: 9 }), entry("b")])).toBe("b");
    expect(choice([entry("a", { load: 4 })])).toBeUndefined();
  });

  test("accepts more load to spare a large copy, but not a small one", () => {
    const entries = [entry("idle"), entry("holder", { load: 1 })];
    expect([choice(entries, 1024 * MIB), choice(entries, 20 * MIB)]).toEqual(["holder", "idle"]);
  });
});

describe("turns", () => {
  /** Runs the queue with every build ending in the order of starting, and returns the order. */
  function drain(queue, count) {
    const [running, order] = [[], []];
    while (order.length < count) {
      const next = queue.assign();
      if (next) order.push(running[running.push(next) - 1].build);
      else queue.release(running.shift());
    }
    return order;
  }

  test.each([1, 8])("clients get %d slots in proportion to their shares", (maxJobs) => {
    const [queue, machineSet] = [
      new Queue(new PathLocations()),
      { id: 0, entries: [entry("a", { maxJobs })] },
    ];
    const [big, small] = [new Client("big", 3), new Client("small", 1)];
    for (const client of [big, small])
      for (let n = 0; n < 400; n++) queue.add(queued(machineSet, client));
    expect(drain(queue, 400).filter(({ client }) => client === small).length / 400).toBeCloseTo(
      0.25,
      1,
    );
  });

  test("a build that only one machine can take is not starved, even by a more deserving client", () => {
    const queue = new Queue(new PathLocations());
    const machineSet = {
      id: 0,
      entries: [
        entry("kvm", { maxJobs: 1, supportedFeatures: ["kvm"] }),
        entry("plain", { maxJobs: 1 }),
      ],
    };
    const [favoured, other] = [new Client("favoured", 1000), new Client("other")];
    other.running = 50;
    for (let n = 0; n < 100; n++) queue.add(queued(machineSet, favoured));
    const scarce = queued(machineSet, other, ["kvm"]);
    queue.add(scarce);
    expect(drain(queue, 6)).toContain(scarce);
  });

  describe("by priority", () => {
    function farm() {
      const entries = [
        entry("kvm", { maxJobs: 1, supportedFeatures: ["kvm"], systems: ["x", "y"] }),
        entry("full", { maxJobs: 1, load: 1, systems: ["x", "y"] }),
      ];
      const queue = new Queue(new PathLocations());
      const usual = new Client("usual");
      const add = (name, priority, { since = 0, client = usual, features, system, end } = {}) => {
        const kind = queued({ id: 0, entries }, client, features, system);
        const build = { ...kind, name, urgency: { priority, since } };
        queue.add(build, end);
        return build;
      };
      const order = () => drain(queue, queue.size).map(({ name }) => name);
      return { queue, add, order };
    }

    test("one client's builds go highest first, and equal ones oldest first", () => {
      const { add, order } = farm();
      for (const [name, priority] of Object.entries({ a: -5, b: 7, c: 1e12, d: 7 }))
        add(name, priority);
      expect(order()).toEqual(["c", "b", "d", "a"]);
    });

    test("a short build is overtaken only by long ones that come soon after it", () => {
      const { add, order } = farm();
      add("short", 1000);
      add("soon", 60_000, { since: 58_000 });
      add("late", 60_000, { since: 60_000 });
      expect(order()).toEqual(["soon", "short", "late"]);
    });

    test("a retry goes before builds of its own kind and of others", () => {
      const { add, order } = farm();
      add("long", 1e9);
      add("scarce", 1e8, { features: ["kvm"] });
      add("retry", 1, { end: "front" });
      expect(order()[0]).toBe("retry");
    });

    test("kinds with as many machines are merged in order", () => {
      const { add, order } = farm();
      for (const n of [1, 2, 3, 4]) add(n, n, { system: n % 2 ? "x" : "y" });
      expect(order()).toEqual([4, 3, 2, 1]);
    });

    test("a build with fewer machines does not yield to an older one", () => {
      const { add, order } = farm();
      add("old", 5, { since: -1e6 });
      add("scarce", 5, { features: ["kvm"] });
      expect(order()).toEqual(["scarce", "old"]);
    });

    test("a build with fewer machines yields to more work, but only twice", () => {
      const { add, order } = farm();
      add("scarce", 5, { features: ["kvm"] });
      for (const n of [1, 2, 3]) add(n, 100);
      expect(order()).toEqual([1, 2, "scarce", 3]);
    });

    test("a high priority takes nothing from another client", () => {
      const { add, order } = farm();
      const client = new Client("other");
      for (const n of [1, 2]) add(`low${n}`, 1, { client });
      for (const n of [1, 2]) add(`high${n}`, 1e9);
      expect(order()).toEqual(["low1", "high1", "low2", "high2"]);
    });

    test("waiting builds follow a change of priority", () => {
      const { queue, add, order } = farm();
      add("a", 2);
      add("b", 1).urgency.priority = 3;
      queue.reorder();
      expect(order()).toEqual(["b", "a"]);
    });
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
      entry(`m${host}`, { ...rest, slots: slots[host] }),
    );
    const [queue, machineSet, clients] = [
      new Queue(new PathLocations()),
      { id: 0, entries },
      [new Client("a"), new Client("b", 200)],
    ];
    const [all, ended] = [[], []];
    let [waiting, running] = [[], []];
    const take = (list, pick) => list.splice(pick % Math.max(1, list.length), 1);
    const wait = (build, end) => queue.add(waiting[waiting.push(build) - 1], end);
    const loadOn = ({ slots }) => running.filter((build) => build.entry.slots === slots).length;

    for (const { kind, pick, features, system } of steps) {
      const target = entries[pick % entries.length];
      if (kind === "arrive")
        wait(all[all.push(queued(machineSet, clients[pick % 2], features, system)) - 1]);
      if (kind === "cancel")
        for (const build of take(waiting, pick)) ended.push(queue.remove(build) && build);
      if (kind === "finish")
        for (const build of take(running, pick)) ended.push(queue.release(build) ?? build.build);
      if (kind === "edit")
        machineSet.entries = entries.filter((_, index) => (pick >> index) % 4 !== 0);
      if (kind === "crash" || kind === "recover") target.builder.up = kind === "recover";
      for (const lost of running.filter(({ entry }) => !entry.builder.up))
        wait(queue.release(lost) ?? lost.build, "front");
      running = running.filter(({ entry }) => entry.builder.up);

      for (let next = queue.assign(); next; next = queue.assign()) {
        expect(
          waiting.includes(next.build) &&
            machineSet.entries.includes(next.entry) &&
            next.entry.builder.up,
        ).toBe(true);
        expect(mismatchReason(next.entry.machine, next.build.needs)).toBeUndefined();
        expect(loadOn(next.entry)).toBeLessThan(next.entry.machine.maxJobs);
        waiting = waiting.filter((build) => build !== next.build);
        running.push(next);
      }
      const idle = machineSet.entries.filter(
        (entry) => entry.builder.up && loadOn(entry) < entry.machine.maxJobs,
      );
      expect(
        waiting.some(({ needs }) => idle.some(({ machine }) => !mismatchReason(machine, needs))),
      ).toBe(false);
    }
    const accounted = [...ended, ...waiting, ...running.map((build) => build.build)];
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
    postponed.note(key, { ...queued({ id: 0 }), expiresAt });
  expect([0, 16, 20].map((now) => postponed.kinds(now)[0]?.count ?? 0)).toEqual([2, 1, 0]);
});

test("back-off doubles with each incident, and survives a good probe", () => {
  const failure = { reason: "down", conclusive: true };
  const first = markDown(HEALTHY, failure, 0);
  expect(markDown(first, failure, 100).probeAt).toBe(2000);
  const second = markDown(first, failure, 2000);
  expect(second.probeAt).toBe(6000);
  expect(markDown(markUp(second), failure, 10_000).probeAt).toBe(18_000);
  expect(markDown({ state: "up", failures: 50 }, failure, 0).probeAt).toBe(300_000);
});

describe("an offer to a full farm", () => {
  const reply = ({ queued = 1, free = 100, local }) =>
    answer({
      availability: { fitting: ["a"], capacity: 2, queued },
      files: { free, total: 100 },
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

  test("is left to local slots until each has a spare build, and once each remote slot has", () => {
    const replies = [
      reply({ local: local(1) }),
      reply({ local: local(2) }),
      reply({ local: local(9), queued: 2 }),
    ];
    expect(replies).toEqual(["decline", "accept", "decline"]);
  });
});

test("the path index forgets the paths that were used least recently", () => {
  const index = new PathLocations(3);
  index.note("old", "a", true);
  index.note("used", "a", true);
  index.holdersOf("old");
  index.note("new", "a", true);
  index.note("new", "b", false);
  expect(["old", "used", "new"].map((path) => index.holdersOf(path)?.size)).toEqual([
    1,
    undefined,
    2,
  ]);
});
