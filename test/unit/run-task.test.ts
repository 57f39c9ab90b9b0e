import { EventEmitter } from "node:events";
import { expect, test, vi } from "vitest";
import { parseBuilders } from "../../src/machines/index.ts";
import { Client, MachineFault } from "../../src/scheduler/index.ts";
import { Dispatcher } from "../../src/scheduler/queue/dispatcher.ts";
import { MachineSlots } from "../../src/scheduler/queue/machine-slots.ts";
import { BuildTask } from "../../src/scheduler/task/build-task.ts";
import { runTask } from "../../src/scheduler/task/run-task.ts";
import { PathLocations } from "../../src/stores/index.ts";
import { SteppedClock } from "../stepped-clock.ts";

const BUILT = { status: "Built", message: "", outputs: new Map(), held: {} };
const FAILED = { status: "PermanentFailure", message: "exit 1", outputs: new Map() };

/**
 * The machines are tried in the order a, b, c. `script` has what each attempt returns or throws.
 */
function run(script, receive = async () => {}) {
  const clock = new SteppedClock();
  const list = parseBuilders("a x - 1 3; b x - 1 2; c x - 1 1", { localSystem: "x" });
  const entries = list.machines.map((machine) => ({
    machine,
    slots: new MachineSlots(),
    builder: { uri: machine.uri, up: true, health: {}, markDown: vi.fn(), resetFailures() {} },
  }));
  const settings = { clock, maxAttempts: 2, reconnectGraceMs: 0 };
  const locations = new PathLocations();
  const trace = [];
  const outputs = { receive: () => receive().finally(() => trace.push("received")) };
  const context = { client: new Client("c"), machineSet: { id: 0, entries }, outputs };
  const spec = {
    drvPath: `/nix/store/${"0".repeat(32)}-x.drv`,
    needs: { system: "x", features: [] },
  };
  const task = new BuildTask(spec, context, clock);
  const result = runTask(task, {
    settings,
    locations,
    dispatcher: new Dispatcher({ locations, settings: () => settings }),
    events: new EventEmitter(),
    killedBuilds: { latest() {} },
    async execute({ builder, holdUntilEnd }) {
      trace.push(builder.uri.at(-1));
      holdUntilEnd(() => trace.push("released"));
      const next = script.shift();
      if (next instanceof Error) throw next;
      return next;
    },
  }).catch(({ message }) => ({ status: message }));
  const ended = async () => {
    const { status } = await result;
    expect(entries.filter(({ slots }) => slots.busy)).toEqual([]);
    return [...trace, status];
  };
  return { ended, entries };
}

test("outputs are held on the builder until the sink has them", async () => {
  expect(await run([BUILT]).ended()).toEqual(["a", "received", "released", "Built"]);
});

test("a build that fails is not tried again", async () => {
  expect(await run([FAILED]).ended()).toEqual(["a", "released", "PermanentFailure"]);
});

test("a machine that cannot be reached is marked down, and costs no attempt", async () => {
  const away = () => MachineFault.unreachable(new Error("refused"));
  const { ended, entries } = run([away(), away(), FAILED]);
  expect((await ended()).at(-1)).toBe("PermanentFailure");
  expect(entries[0].builder.markDown).toHaveBeenCalled();
});

test("after the last attempt, the error lists what each machine did", async () => {
  const { ended } = run([new MachineFault("lost", "first"), new MachineFault("lost", "second")]);
  expect((await ended()).at(-1)).toMatch(/after 2 attempts:\n.*a: first\n.*b: second$/);
});

test("a download that the builder breaks off is built elsewhere", async () => {
  const receive = vi.fn(async () => {}).mockRejectedValueOnce(new MachineFault("lost", "gone"));
  const trace = await run([BUILT, BUILT], receive).ended();
  expect(trace).toEqual(["a", "received", "released", "b", "received", "released", "Built"]);
});

test("an error of the client's store is no machine's fault", async () => {
  const { ended, entries } = run([BUILT], () => Promise.reject(new Error("disk full")));
  expect(await ended()).toEqual(["a", "received", "released", "disk full"]);
  expect(entries[0].builder.markDown).not.toHaveBeenCalled();
});
