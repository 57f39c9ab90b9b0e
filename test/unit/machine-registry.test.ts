import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { parseBuilders } from "../../src/machines/index.ts";
import { MachineFault } from "../../src/scheduler/builders/fault.ts";
import { MachineRegistry } from "../../src/scheduler/builders/machine-registry.ts";
import { SteppedClock } from "../stepped-clock.ts";

const SYSTEM = "x86_64-linux";
const NIX = { daemon: "nix-daemon", env: {}, settings: {} };
const FORGET_MS = 10 * 60_000;

const machinesOf = (builders) => parseBuilders(builders, { localSystem: SYSTEM }).machines;
const uris = (entries) => entries.map(({ machine }) => machine.uri);
const provisioned = (uri, more) => ({
  machine: machinesOf(uri)[0],
  pool: "burst",
  leaving: false,
  ...more,
});

/** No test steps the clock while a machine awaits its probe, so nothing is ever connected to. */
function setUp() {
  const clock = new SteppedClock();
  const listener = { onListChange: vi.fn(), onHealthChange: vi.fn() };
  const registry = new MachineRegistry(() => ({ clock }), listener);
  onTestFinished(() => registry.close());
  const list = (builders, nix = NIX) => registry.machineSet(builders, SYSTEM, nix);
  async function refreshAfter(ms, ...inUse) {
    await clock.step(ms);
    registry.refresh(new Set(inUse));
  }
  return { clock, listener, registry, list, refreshAfter };
}

function machinesFile(text) {
  const directory = mkdtempSync(join(tmpdir(), "drover-"));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const edit = (edited) => writeFileSync(join(directory, "machines"), edited);
  edit(text);
  return { builders: `@${directory}/machines`, edit };
}

describe("lists", () => {
  test("the same value gives the same list, and is announced once", () => {
    const { list, listener } = setUp();
    expect(list("ssh://a")).toBe(list("ssh://a"));
    expect(listener.onListChange).toHaveBeenCalledTimes(1);
    expect(list("ssh://b").id).not.toBe(list("ssh://a").id);
  });

  test("two that name one machine share its slots and health, and keep their own limits", () => {
    const { list, listener } = setUp();
    const [first] = list("ssh://a - - 2").entries;
    const [second, other] = list("ssh://a - - 8; ssh://b").entries;
    first.slots.take();
    first.builder.markDown(new MachineFault("lost", "it hung up"));
    expect([second.slots.taken, second.builder.up, second.machine.maxJobs]).toEqual([1, false, 8]);
    expect([other.slots.taken, other.builder.up]).toEqual([0, true]);
    expect(listener.onHealthChange.mock.calls).toEqual([[first.builder]]);
  });

  test.for([
    ["key", "ssh://a - /other/key", NIX],
    ["SSH options", "ssh://a", { ...NIX, env: { NIX_SSHOPTS: "-C" } }],
  ])("a client with its own %s shares slots and readings, but not health", ([, builders, nix]) => {
    const { list } = setUp();
    const [usual] = list("ssh://a").entries;
    const [own] = list(builders, nix).entries;
    own.builder.markDown(new MachineFault("unreachable", "refused"));
    expect(usual.builder.up).toBe(true);
    expect(own.slots).toBe(usual.slots);
    expect(own.condition).toBe(usual.condition);
  });

  test("a probe connects as the latest client would", () => {
    const { list } = setUp();
    const [{ builder }] = list("ssh://a").entries;
    const later = { ...NIX, env: { JOB: "2" } };
    list("ssh://a", later);
    expect(builder.latestNix).toBe(later);
  });

  test("a bad entry is left out, and reported once for all lists", () => {
    const { list, registry } = setUp();
    const { builders } = machinesFile("ssh://a\nssh://b - - many");
    expect(uris(list(builders).entries)).toEqual(["ssh://a"]);
    list(builders, { ...NIX, daemon: "other" });
    expect(registry.problems()).toEqual([expect.stringContaining('"many"')]);
  });

  test("a preview shows what is known of a machine, and remembers nothing", () => {
    const { list, registry } = setUp();
    list("ssh://a").entries[0].slots.take();
    const preview = () => registry.preview(machinesOf("ssh://a - - 4; ssh://new"), NIX);
    const [known, unknown] = preview();
    expect([known.slots.taken, known.machine.maxJobs]).toEqual([1, 4]);
    expect(uris(registry.entries())).toEqual(["ssh://a"]);
    expect(preview()[1].builder).not.toBe(unknown.builder);
  });
});

describe("edits", () => {
  test("change a list in place, and the machines that stay keep their state", async () => {
    const { list, clock, listener, refreshAfter } = setUp();
    const { builders, edit } = machinesFile("ssh://a\nssh://b");
    const set = list(builders);
    const [a] = set.entries;
    await refreshAfter(1000);
    expect(set.editedAt).toBeUndefined();

    edit("ssh://a - - 4\nssh://c");
    await refreshAfter(1000);
    expect(uris(set.entries)).toEqual(["ssh://a", "ssh://c"]);
    expect(set.entries[0].builder).toBe(a.builder);
    expect(set.editedAt).toBe(clock.now());
    expect(listener.onListChange).toHaveBeenCalledTimes(2);
  });

  test("a machine that is taken out is no longer probed, and its running build still counts if it returns", () => {
    const { list, clock } = setUp();
    const { builders, edit } = machinesFile("ssh://a");
    const [before] = list(builders).entries;
    before.slots.take();
    before.builder.markDown(new MachineFault("lost", "it hung up"));
    expect(clock.pending).toBe(1);
    edit("");
    expect(list(builders).entries).toEqual([]);
    expect(clock.pending).toBe(0);

    edit("ssh://a");
    const [after] = list(builders).entries;
    expect([after.builder.up, after.slots.taken]).toEqual([true, 1]);
  });
});

describe("forgetting", () => {
  test("a list goes ten minutes after its last use", async () => {
    const { list, registry, refreshAfter } = setUp();
    const used = list("ssh://used");
    list("ssh://unused");
    await refreshAfter(FORGET_MS - 1, used);
    expect(uris(registry.entries())).toEqual(["ssh://used", "ssh://unused"]);
    await refreshAfter(1);
    expect(uris(registry.entries())).toEqual(["ssh://used"]);
    await refreshAfter(FORGET_MS - 1);
    expect(registry.entries()).toEqual([]);
  });

  test("the kept list stays, and goes at once when another takes its place", async () => {
    const { list, registry, refreshAfter } = setUp();
    registry.keep(list("ssh://old"));
    await refreshAfter(2 * FORGET_MS);
    expect(uris(registry.entries())).toEqual(["ssh://old"]);
    registry.keep(list("ssh://new"));
    await refreshAfter(0);
    expect(uris(registry.entries())).toEqual(["ssh://new"]);
  });
});

test("a drain holds for machines that are named later or reached in another way, until it is lifted", () => {
  const { list, registry, listener } = setUp();
  list("ssh://a; ssh://b");
  registry.setDrained(["ssh://a", "ssh://instance"]);
  expect(listener.onListChange).toHaveBeenCalledTimes(2);
  list("ssh://a?compress=true");
  registry.provide([provisioned("ssh://instance")]);
  const drained = () => uris(registry.entries().filter(({ slots }) => slots.drained)).sort();
  expect(drained()).toEqual(["ssh://a", "ssh://a?compress=true", "ssh://instance"]);
  registry.setDrained([]);
  expect(drained()).toEqual([]);
});

describe("provisioned machines", () => {
  test("join every list, but not that of a client's own store", () => {
    const { list, registry } = setUp();
    const earlier = list("ssh://a");
    const own = registry.ownStoreSet(machinesOf("daemon")[0], NIX);
    registry.provide([provisioned("ssh://instance")]);
    expect(uris(earlier.entries)).toEqual(["ssh://a", "ssh://instance"]);
    expect(uris(list("").entries)).toEqual(["ssh://instance"]);
    expect(uris(own.entries)).toEqual(["daemon"]);
  });

  test("keep their state while they are named, and are cut off afterwards", () => {
    const { list, registry } = setUp();
    const set = list("");
    registry.provide([provisioned("ssh://instance")]);
    const [{ builder, slots }] = registry.poolEntries();
    const close = vi.spyOn(builder, "close");
    slots.take();
    registry.provide([provisioned("ssh://instance", { leaving: true })]);
    expect(set.entries).toMatchObject([{ pool: "burst", slots: { taken: 1, leaving: true } }]);
    expect(close).not.toHaveBeenCalled();
    registry.provide([]);
    expect(set.entries).toEqual([]);
    expect(close).toHaveBeenCalledOnce();
  });
});

test("closing leaves no probe behind", () => {
  const { list, registry, clock } = setUp();
  registry.provide([provisioned("ssh://instance")]);
  for (const { builder } of list("ssh://a").entries)
    builder.markDown(new MachineFault("lost", "it hung up"));
  expect(clock.pending).toBe(2);
  registry.close();
  expect(clock.pending).toBe(0);
});
