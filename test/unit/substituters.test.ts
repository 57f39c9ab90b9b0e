import { once } from "node:events";
import { expect, test } from "vitest";
import { PROBE_LIMIT_MS, Substituters } from "../../src/gateway/substituters.ts";
import { SteppedClock } from "../stepped-clock.ts";
import { NEVER } from "./fake-gateway.ts";

const BAD = "https://me:secret@bad";

function setUp(probeOfBad) {
  const clock = new SteppedClock();
  const state = { problems: new Map(), said: [], healthy: false };
  const substituters = new Substituters({
    clock,
    urls: () => [BAD, "good"],
    probe: async (url) => (url === BAD && !state.healthy ? probeOfBad(clock) : undefined),
    setProblem: (topic, problem) => state.problems.set(topic, problem),
  });
  const run = (query) => substituters.run(NEVER, ({ msg }) => state.said.push(msg), query);
  return { clock, state, substituters, run };
}

test("a substituter that hangs is left out within 30 s, named to all, and used again when it answers", async () => {
  const { clock, state, substituters, run } = setUp((clock) =>
    clock.sleep(PROBE_LIMIT_MS).then(() => Promise.reject(new Error("silent"))),
  );
  const asked = run(async (signal) => {
    if (!substituters.usable.includes(BAD)) return substituters.usable;
    await once(signal, "abort");
    throw signal.reason;
  });
  await clock.step(29_000);
  expect(await asked).toEqual(["good"]);
  for (const text of [state.said.join(), state.problems.get("substituters")])
    expect(text).toContain(
      "the substituter https://bad is away, so what only it has is built: silent",
    );
  state.healthy = true;
  await clock.step(30_000);
  expect([substituters.usable, state.problems.get("substituters"), clock.pending]).toEqual([
    [BAD, "good"],
    undefined,
    0,
  ]);
});

test("a single download that fails is shown for a while, and leaves its substituter in use", async () => {
  const { clock, state, substituters, run } = setUp(() => {});
  await run(async (_, report) =>
    report({ action: "msg", msg: `\x1b[35mwarning:\x1b[0m ${BAD}/x.nar is gone` }),
  );
  expect(state.problems.get("substitution")).toContain("https://bad/x.nar is gone");
  expect([state.said.length, state.said[0].includes("secret"), substituters.usable.length]).toEqual(
    [1, false, 2],
  );
  await clock.step(600_000);
  expect(state.problems.get("substitution")).toBeUndefined();
});
