import { expect, test } from "vitest";
import { BuildTask } from "../../src/scheduler/task/build-task.ts";
import { SteppedClock } from "../stepped-clock.ts";

const SPEC = { drvPath: "/nix/store/x.drv", needs: { system: "x", features: [] }, client: "c" };

function setUp(replayBytes = 4) {
  const clock = new SteppedClock(0);
  return { clock, task: new BuildTask(SPEC, {}, clock, { replayBytes }) };
}

/** `slowMs` is how long it takes over each piece of the log. */
function follow({ clock, task }, slowMs = 0) {
  const controller = new AbortController();
  const follower = { text: "", events: [], leave: () => controller.abort("left") };
  const log = (bytes) => {
    follower.text += bytes;
    return slowMs > 0 ? clock.sleep(slowMs) : undefined;
  };
  const report = ({ action, text }) => follower.events.push(text ?? action);
  follower.outcome = task.follow({ log, report }, controller.signal).catch((reason) => reason);
  return follower;
}

test("a late subscriber gets the start of the log, the open activities and the outcome", async () => {
  const shared = setUp();
  const { task } = shared;
  const first = follow(shared);
  task.progress.waiting("a slot", "short");
  task.enter({ phase: "build", machine: "a" });
  task.progress.building("a");
  for (const text of ["ab", "cd", "ef"]) task.subscribers.log(Buffer.from(text));
  const late = follow(shared);
  expect([first.text, late.text, late.events]).toEqual([
    "abcdef",
    "abcd",
    ["building '/nix/store/x.drv' on 'a'"],
  ]);
  task.finish({ result: "built" });
  expect([await late.outcome, late.events.at(-1)]).toEqual([{ result: "built" }, "stop"]);
});

test("a task is cancelled only when its last subscriber has left", async () => {
  const shared = setUp();
  const [first, second] = [follow(shared), follow(shared)];
  first.leave();
  expect([await first.outcome, shared.task.signal.aborted]).toEqual(["left", false]);
  second.leave();
  expect(shared.task.signal.aborted).toBe(true);
});

test("a slow subscriber holds the builder back only while it is the only one", async () => {
  const shared = setUp(0);
  const log = (text) => shared.task.subscribers.log(Buffer.from(text));
  const slow = follow(shared, 100);
  expect(log("a")).toBeInstanceOf(Promise);
  const quick = follow(shared);
  expect(log("b")).toBeUndefined();
  await shared.clock.step(100);
  log("c");
  expect([slow.text, quick.text]).toEqual(["ac", "bc"]);
});

test("its record has the time of each phase, and the last machine", async () => {
  const { clock, task } = setUp();
  for (const state of [{ phase: "upload", machine: "a" }, { phase: "queue" }]) {
    await clock.step(10);
    task.enter(state);
  }
  const { machine, spans } = task.finish({ result: "error" });
  expect([machine, spans.map(({ phase, start, end }) => `${phase} ${start}-${end}`)]).toEqual([
    "a",
    ["queue 0-10", "upload 10-20", "queue 20-20"],
  ]);
});
