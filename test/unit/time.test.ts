import { expect, test } from "vitest";
import { BackgroundWriter, backoffMs, startWatchdog } from "../../src/time/index.ts";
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

function writerRig() {
  const [clock, writes, problems] = [new SteppedClock(), [], []];
  const write = () => new Promise((resolve, reject) => writes.push({ resolve, reject }));
  const writer = new BackgroundWriter(clock, write, (reason) => problems.push(reason));
  return { clock, writes, problems, writer };
}

test("changes that come during a background write share the next one", async () => {
  const { clock, writes, writer } = writerRig();
  for (let change = 0; change < 3; change++) {
    writer.schedule();
    await clock.step();
  }
  expect(writes).toHaveLength(1);
  writes[0].resolve();
  await clock.step();
  writes[1].resolve();
  await writer.flush();
  expect(writes).toHaveLength(2);
});

test("a failed background write is reported, and repeated after a pause or by a flush", async () => {
  const { clock, writes, problems, writer } = writerRig();
  writer.schedule(1000);
  await clock.step(1000);
  writes[0].reject(new Error("full"));
  await clock.step();
  writer.schedule();
  await clock.step(9999);
  expect(writes).toHaveLength(1);
  await clock.step(1);
  writes[1].reject(new Error("still full"));
  const flushed = writer.flush();
  await clock.step();
  writes[2].resolve();
  await flushed;
  expect([problems, clock.pending]).toEqual([["full", "still full", undefined], 0]);
});
