import { expect, test } from "vitest";
import { BuildTask } from "../../src/scheduler/task/build-task.ts";
import { SteppedClock } from "../stepped-clock.ts";

const SPEC = { drvPath: "/nix/store/x.drv", needs: { system: "x", features: [] }, client: "c" };

function setUp(replayBytes = 4) {
  const clock = new SteppedClock(0);
  return { clock, task: new BuildTask(SPEC, {}, clock, { replayBytes }) };
}

function follow({ task }) {
  const controller = new AbortController();
  const follower = { text: "", events: [], leave: () => controller.abort("left") };
  const log = (bytes) => {
    follower.text += bytes;
  };
  const report = ({ action, text }) => follower.events.push(text ?? action);
  follower.outcome = task.follow(controller.signal, { log, report }).catch((reason) => reason);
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

test("followers without a subscriber count one by one", async () => {
  const { task } = setUp();
  const [first, second] = [new AbortController(), new AbortController()];
  const outcomes = [first, second].map(({ signal }) => task.follow(signal).catch(() => "left"));
  first.abort();
  expect(task.signal.aborted).toBe(false);
  task.finish({ result: "built" });
  expect(await Promise.all(outcomes)).toEqual(["left", { result: "built" }]);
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
