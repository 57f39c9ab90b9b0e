import fc from "fast-check";
import { describe, expect, test, vi } from "vitest";
import { wasKilled } from "../../src/scheduler/executor/machine-faults.ts";
import { KilledBuilds } from "../../src/scheduler/load/killed-builds.ts";
import { LoadSampler } from "../../src/scheduler/load/load-sampler.ts";
import { MachineCondition } from "../../src/scheduler/load/machine-condition.ts";
import { parseSample } from "../../src/scheduler/load/readings.ts";
import { MachineSlots } from "../../src/scheduler/queue/machine-slots.ts";
import { place } from "../../src/scheduler/queue/placement.ts";
import { SteppedClock } from "../stepped-clock.ts";

const GIB = 2 ** 30;
const LIMITS = { intervalMs: 15_000, maxPerCpu: 1.5, maxMemoryPressure: 20 };

const LINUX = `loadavg: 3.50 2.00 1.00 2/345 6789
cpus: 8
MemTotal:       16777216 kB
MemAvailable:    4194304 kB
some avg10=12.50 avg60=3.00 avg300=1.00 total=1
full avg10=2.00 avg60=1.00 avg300=0.00 total=1
store: auto
Filesystem     1024-blocks     Used Available Capacity Mounted on
/dev/nvme0n1p2   104857600 94371840  10485760      90% /nix/store
`;

const MACOS = `vm.loadavg: { 1.25 1.50 1.75 }
hw.ncpu: 10
hw.memsize: 17179869184
kern.memorystatus_vm_pressure_level: 2
Mach Virtual Memory Statistics: (page size of 16384 bytes)
Pages free:                               32768.
Pages active:                            400000.
Pages inactive:                           16384.
Pages speculative:                        16384.
store: auto
Filesystem   1024-blocks     Used Available Capacity  Mounted on
/dev/disk3s7   104857600 94371840  10485760    90%    /nix
`;

function entry(uri, readings, { maxJobs = 1, ...builder } = {}) {
  const condition = new MachineCondition();
  if (readings) condition.record(readings, 0, LIMITS);
  const machine = { uri, maxJobs, speedFactor: 1, address: { kind: "ssh" } };
  return { machine, slots: new MachineSlots(), builder: { uri, up: true, ...builder }, condition };
}

describe("a sample", () => {
  const sizes = { memoryBytes: 16 * GIB, storeBytes: 100 * GIB, freeStoreBytes: 10 * GIB };

  test("of Linux", () => {
    const own = { cpus: 8, loadAverage: 3.5, freeMemoryBytes: 4 * GIB, memoryPressure: 12.5 };
    expect(parseSample(LINUX)).toEqual({ readings: { ...sizes, ...own }, store: "auto" });
  });

  test("of macOS", () => {
    const own = { cpus: 10, loadAverage: 1.25, freeMemoryBytes: GIB };
    expect(parseSample(MACOS).readings).toEqual({
      ...sizes,
      ...own,
      memoryPressureLevel: "warning",
    });
  });

  test("gives only finite numbers, however it is cut or spoilt", () => {
    let checked = 0;
    const property = fc.property(
      fc.constantFrom(LINUX, MACOS),
      fc.nat(500),
      fc.string(),
      (text, at, junk) => {
        const { readings = {} } = parseSample(text.slice(0, at) + junk + text.slice(at + 9)) ?? {};
        const { memoryPressureLevel: _, ...numbers } = readings;
        checked += Object.values(numbers).filter(Boolean).length;
        expect(Object.values(numbers).filter((n) => !(n >= 0 && n < Infinity))).toEqual([]);
      },
    );
    fc.assert(property, { numRuns: 100 });
    // One spoilt line leaves most of the readings.
    expect(checked).toBeGreaterThan(300);
  });
});

describe("a machine's condition", () => {
  const verdicts = (series, builds = 0) => {
    const condition = new MachineCondition();
    return series.map((readings) => {
      condition.advance(0, builds);
      condition.record(readings, 0, LIMITS);
      return condition.overloads.map(({ cause }) => cause).join();
    });
  };

  test.each([
    ["cpu", [5, 7, 5, 3.9].map((loadAverage) => ({ cpus: 4, loadAverage }))],
    ["memory", [15, 25, 15, 13].map((memoryPressure) => ({ memoryPressure }))],
    ["disk", [6, 4, 6, 8].map((free) => ({ storeBytes: 100 * GIB, freeStoreBytes: free * GIB }))],
  ])("for %s recovers only well inside the limit", (cause, series) => {
    expect(verdicts(series)).toEqual(["", cause, cause, ""]);
  });

  test("does not count the load that the farm's own builds explain", () => {
    expect(
      verdicts(
        [12, 15].map((loadAverage) => ({ cpus: 4, loadAverage })),
        2,
      ),
    ).toEqual(["", "cpu"]);
  });

  test("is forgotten when it is old, except for the size", () => {
    const { condition } = entry("a", { memoryBytes: GIB, memoryPressure: 90 });
    condition.advance(601_000, 0);
    expect([condition.overloads, condition.memoryBytes]).toEqual([[], GIB]);
  });
});

test("placement takes healthy machines, then overloaded ones, then nearly full ones", () => {
  const entries = [
    entry("full", { storeBytes: 100 * GIB, freeStoreBytes: 0 }),
    entry("swapping", { memoryPressure: 80 }),
    entry("unknown"),
  ];
  const order = entries.map(() => {
    const chosen = place(entries, { inputs: [] }, { holdersOf() {} })?.entry;
    chosen.slots.take();
    return chosen.machine.uri;
  });
  expect(order).toEqual(["unknown", "swapping", "full"]);
});

describe("the sampler", () => {
  async function samplesIn(seconds, { output, hasLogin = true, busy = true }) {
    const clock = new SteppedClock();
    const runScript = vi.fn(async () => output);
    const machine = entry("a", undefined, { runScript, hasLogin });
    if (busy) machine.slots.take();
    const sampler = new LoadSampler(() => ({ clock, load: LIMITS }), vi.fn());
    for (let second = 0; second < seconds; second += 5) {
      sampler.tick([machine], busy);
      await clock.step(5000);
    }
    return runScript.mock.calls.length;
  }

  test("samples a busy machine once in each interval", async () => {
    expect(await samplesIn(60, { output: LINUX })).toBe(4);
  });

  test("hardly ever asks again where there is no answer", async () => {
    expect(await samplesIn(2400, { output: undefined })).toBe(2);
  });

  test("makes no login, and keeps none open, for a machine that is not in use", async () => {
    expect(await samplesIn(60, { output: LINUX, hasLogin: false })).toBe(0);
    expect(await samplesIn(60, { output: LINUX, busy: false })).toBe(0);
  });
});

test.each([
  ["PermanentFailure", "builder for '/x.drv' failed due to signal 9 (Killed)", true],
  ["PermanentFailure", "Cannot build '/x.drv'.\n Reason: builder failed due to signal 9.", true],
  ["PermanentFailure", "builder for '/x.drv' failed with exit code 137", true],
  ["PermanentFailure", "builder for '/x.drv' failed due to signal 11", false],
  ["TimedOut", "builder for '/x.drv' failed due to signal 9", false],
  [
    "PermanentFailure",
    "builder for '/x.drv' failed with exit code 1;\n> builder for 'y' failed due to signal 9",
    false,
  ],
])("%s with %j counts as killed: %s", (status, message, killed) => {
  expect(wasKilled({ status, message })).toBe(killed);
});

describe("the memory of killed builds", () => {
  const build = (name, system = "s") => ({
    drvPath: `/nix/store/${"a".repeat(32)}-${name}.drv`,
    needs: { system },
  });
  async function open(clock, storage) {
    const kills = new KilledBuilds(clock, storage, vi.fn());
    await kills.load();
    return kills;
  }
  const storageOf = (stored) => ({
    read: async () => stored,
    write: async (_, value) => (stored = value),
  });

  test("holds for later versions of the package, across a restart, for 30 days", async () => {
    const [clock, storage] = [new SteppedClock(), storageOf()];
    (await open(clock, storage)).note(build("llvm-18.1"), "a", GIB);
    await clock.step();
    const kills = await open(clock, storage);
    expect(kills.latest(build("llvm-19.0"))).toMatchObject({ machine: "a", memoryBytes: GIB });
    expect(kills.latest(build("llvm-19.0", "other"))).toBeUndefined();
    await clock.step(30 * 86_400_000);
    expect(kills.latest(build("llvm-19.0"))).toBeUndefined();
  });

  test("leaves a document of a later format alone", async () => {
    const [clock, storage] = [new SteppedClock(), storageOf({ format: 2 })];
    const kills = await open(clock, storage);
    kills.note(build("llvm"), "a", GIB);
    await clock.step();
    expect(await storage.read()).toEqual({ format: 2 });
    expect(kills.onStored).toHaveBeenCalledWith(expect.stringContaining("later version"));
  });
});
