import fc from "fast-check";
import { expect, test } from "vitest";
import { measurePaths, Step } from "../../src/graph/step.ts";
import { StepQueue } from "../../src/graph/step-queue.ts";

const KINDS = [
  { system: "x", features: [] },
  { system: "y", features: [] },
];

/** Each step may depend on earlier ones. */
const graphs = fc.array(
  fc.record({
    uses: fc.array(fc.nat(30), { maxLength: 3 }),
    kind: fc.nat(1),
    ms: fc.integer({ min: 1, max: 1000 }),
  }),
  { minLength: 1, maxLength: 14, size: "max" },
);
const RUNS = { numRuns: 50 };
const events = (...kinds) =>
  fc.array(fc.tuple(fc.constantFrom(...kinds), fc.nat(30)), { maxLength: 60, size: "max" });

function setUp(graph, maxRunning) {
  const steps = graph.map(({ kind = 0 }, index) => new Step(String(index), KINDS[kind]));
  const inputs = new Map();
  for (const [index, step] of steps.entries()) {
    const uses = index === 0 ? [] : (graph[index].uses ?? []);
    inputs.set(step, [...new Set(uses.map((other) => steps[other % index]))]);
    for (const input of inputs.get(step)) step.dependOn(input);
  }
  measurePaths(steps, ({ drvPath }) => graph[drvPath].ms);
  return { steps, inputs, queue: new StepQueue(steps, maxRunning) };
}

/** Plays the events, and then lets all that is left succeed. It returns the rules that broke. */
function simulate(graph, script, maxRunning) {
  const { steps, inputs, queue } = setUp(graph, maxRunning);
  const [built, lost, failed, broken] = [new Set(), new Set(), new Set(), new Set()];
  const check = (rule, holds) => holds || broken.add(rule);
  const inState = (...states) => steps.filter(({ state }) => states.includes(state));
  const inputsSaved = (step) => inputs.get(step).every(({ state }) => state === "done");
  const mayStart = (step) =>
    lost.has(step) ? inputsSaved(step) : inputs.get(step).every((input) => built.has(input));
  const hasRoom = ({ needs }) =>
    inState("running").filter((step) => step.needs === needs).length < maxRunning;
  const actions = {
    take() {
      const open = inState("ready").filter(hasRoom);
      const step = queue.take();
      check("it takes a step if it can, within the cap", step ? open.includes(step) : !open[0]);
      check("longest first", !step || open.every((other) => other.remainingMs <= step.remainingMs));
    },
    build(pick) {
      const step = pick(inState("running"));
      if (!step) return;
      built.add(step);
      const next = queue.markBuilt(step);
      check("it hands over a dependent", !next || inputs.get(next).includes(step));
    },
    save(pick) {
      const step = pick(inState("running", "built").filter(inputsSaved));
      if (!step) return;
      built.add(step);
      queue.markDone(step);
    },
    lose(pick) {
      const step = pick(inState("running", "built").filter((each) => !inputsSaved(each)));
      if (!step) return;
      lost.add(step);
      queue.markInputLost(step);
    },
    fail(pick) {
      const step = pick(inState("running", "built"));
      if (!step) return;
      failed.add(step);
      queue.markFailed(step);
    },
  };
  const play = (action, choice) => {
    actions[action]((some) => some[choice % some.length]);
    check("inputs come first", inState("ready", "running").every(mayStart));
    check("no step waits for nothing", !inState("waiting").some(mayStart));
    for (const [state, count] of Object.entries(queue.counts))
      check("the counts are right", count === inState(state).length);
  };
  for (const [action, choice] of script) play(action, choice);
  for (let left = 3 * steps.length; left > 0 && !queue.finished; left--) {
    play("take", 0);
    play("save", 0);
  }
  check("it finishes", queue.finished);
  return { steps, inputs, queue, failed, broken: [...broken] };
}

test("every step is done after its inputs, in order and within the cap, whatever is lost", () => {
  const script = events("take", "take", "build", "build", "save", "lose");
  fc.assert(
    fc.property(graphs, script, fc.integer({ min: 1, max: 5 }), (graph, played, cap) => {
      const { queue, broken } = simulate(graph, played, cap);
      expect([broken, queue.counts.done]).toEqual([[], graph.length]);
    }),
    RUNS,
  );
});

test("a failure fails all that depends on it and nothing else, and is named as the cause", () => {
  const script = events("take", "take", "take", "build", "build", "save", "save", "lose", "fail");
  fc.assert(
    fc.property(graphs, script, (graph, played) => {
      const { steps, inputs, queue, failed, broken } = simulate(graph, played, 100);
      const causes = new Map();
      for (const step of steps) {
        const inherited = inputs.get(step).flatMap((input) => [...causes.get(input)]);
        causes.set(step, new Set(failed.has(step) ? [step] : inherited));
      }
      const expected = steps.map((step) => (causes.get(step).size > 0 ? "failed" : "done"));
      expect([broken, steps.map(({ state }) => state)]).toEqual([[], expected]);
      expect(queue.causes.size).toBe(queue.counts.failed);
      expect([...queue.causes.values()].every((cause) => failed.has(cause))).toBe(true);
    }),
    RUNS,
  );
});

test("a step's remaining path is its duration and the longest path of its dependents", () => {
  fc.assert(
    fc.property(graphs, (graph) => {
      const { steps } = setUp(graph);
      const longest = ({ durationMs, dependents }) =>
        durationMs + Math.max(0, ...dependents.map(longest));
      expect(steps.map(({ remainingMs }) => remainingMs)).toEqual(steps.map(longest));
    }),
    RUNS,
  );
});

test("without a history depth decides, and with some an unknown step counts as the median", () => {
  const { queue, steps } = setUp([{}, {}, { uses: [1] }]);
  expect([queue.take(), steps[1].remainingSteps]).toEqual([steps[1], 2]);
  const known = setUp([{ ms: 9 }, { ms: 100_000 }, { ms: 80 }, {}]).steps;
  expect(known[3].durationMs).toBe(known[2].durationMs);
});

test("a built step hands over its most urgent dependent, and only once", () => {
  const { queue, steps } = setUp([{ ms: 1 }, { uses: [0], ms: 1 }, { uses: [0], ms: 9 }]);
  const base = queue.take();
  expect(queue.markBuilt(base)).toBe(steps[2]);
  expect(queue.markBuilt(base)).toBeUndefined();
  expect(steps.map(({ state }) => state)).toEqual(["built", "ready", "running"]);
});

test("a kind that is at its cap does not hold up another", () => {
  const { queue } = setUp([{ ms: 9 }, { ms: 8 }, { ms: 1, kind: 1 }], 1);
  expect([1, 2, 3].map(() => queue.take()?.drvPath)).toEqual(["0", "2", undefined]);
});

test("a chain deeper than the call stack is measured and failed", () => {
  const chain = Array.from({ length: 15_000 }, (_, index) => ({ uses: [index - 1] }));
  const { queue, steps } = setUp(chain);
  queue.markFailed(queue.take());
  expect([steps[0].remainingSteps, queue.counts.failed]).toEqual([15_000, 15_000]);
});
