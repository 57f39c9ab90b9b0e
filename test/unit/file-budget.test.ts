import { expect, test } from "vitest";
import { FileBudget } from "../../src/build-hook/file-budget.ts";

const [LIMIT, BASE, POLL_MS] = [1024, 12, 5000];

test("1,000 builds get through although Nix keeps a descriptor for each that has finished", () => {
  let [finished, polls] = [0, 0];
  const budget = new FileBudget(
    () => LIMIT,
    () => BASE + finished,
  );
  for (; finished < 1000 && polls < 100; polls++) {
    const now = polls * POLL_MS;
    let accepted = 0;
    for (; budget.capacity(now).free > 0 && finished + accepted < 1000; accepted++) budget.take();
    expect(BASE + finished + 5 * accepted).toBeLessThan(LIMIT);
    for (; accepted > 0; accepted--, finished++) budget.giveBack(now);
  }
  expect(polls).toBeLessThan(30);
});

test("with no descriptor to spare, a build waits for Nix to close some, but not for ever", () => {
  const budget = new FileBudget(
    () => LIMIT,
    () => LIMIT - 2,
  );
  budget.take();
  expect(budget.capacity(0).free).toBe(0);
  budget.giveBack(100);
  expect([budget.capacity(200).free, budget.capacity(POLL_MS).free]).toEqual([0, 1]);
});
