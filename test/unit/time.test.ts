import { expect, test } from "vitest";
import { backoffMs, startWatchdog } from "../../src/time/index.ts";
import { SteppedClock } from "../stepped-clock.ts";

test("a back-off doubles up to its longest delay", () => {
  const delays = [1, 2, 3, 2000].map((failures) =>
    backoffMs({ firstMs: 10, longestMs: 35 }, failures),
  );
  expect(delays).toEqual([10, 20, 35, 35]);
});

test("a watchdog fires once, and only when a peer that is waited for stands still", async () => {
  const clock = new SteppedClock();
  const peer = { bytes: 0, allowance: 0, stalls: [] };
  startWatchdog(clock, {
    limitMs: 100,
    progress: () => peer.bytes,
    allowance: () => peer.allowance,
    onStall: (ms) => peer.stalls.push(ms),
  });
  await clock.step(1000);
  peer.allowance = 2;
  for (let n = 0; n < 5; n++, peer.bytes++) await clock.step(150);
  expect(peer.stalls).toEqual([]);
  await clock.step(1000);
  expect(peer.stalls).toEqual([200]);
});
