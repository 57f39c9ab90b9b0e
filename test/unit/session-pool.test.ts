import { expect, test } from "vitest";
import { SessionPool } from "../../src/stores/index.ts";
import { fakeStore } from "../fake-store.ts";
import { SteppedClock } from "../stepped-clock.ts";

const { signal } = new AbortController();

function setUp(beforeOpen = () => {}) {
  const clock = new SteppedClock();
  const stores = [];
  const pool = new SessionPool(clock, async () => {
    await beforeOpen(clock);
    return stores[stores.push(fakeStore()) - 1];
  });
  const use = (suits) => pool.use(signal, async ({ store }) => stores.indexOf(store), suits);
  return { clock, pool, use, open: () => stores.map(({ connection }) => connection.open) };
}

test("a session is reused until it has been idle for 10 s", async () => {
  const { clock, use, open } = setUp();
  await use();
  await clock.step(9999);
  expect(await use()).toBe(0);
  await clock.step(10_000);
  expect([await use(), open()]).toEqual([1, [false, true]]);
});

test("a session that is never idle for long is replaced after a minute", async () => {
  const { clock, use } = setUp();
  const used = [];
  for (let second = 0; second <= 63; second += 9, await clock.step(9000)) used.push(await use());
  expect(used).toEqual([0, 0, 0, 0, 0, 0, 0, 1]);
});

test("a session that does not suit makes way for a new one", async () => {
  const { use, open } = setUp();
  await use();
  expect([await use(() => false), open()]).toEqual([1, [false, true]]);
});

test("a warmed session is the one that the next use gets", async () => {
  const { clock, pool, use, open } = setUp((time) => time.sleep(100));
  pool.warm();
  pool.warm();
  const used = use();
  await clock.step(100);
  expect([await used, open()]).toEqual([0, [true]]);
});

test("aborting closes a session in use, and keeps one that was still starting", async () => {
  const { clock, pool, open } = setUp((time) => time.sleep(100));
  const controller = new AbortController();
  void pool.borrow(controller.signal);
  await clock.step(100);
  const starting = pool.borrow(controller.signal).catch((reason) => reason);
  controller.abort("cancelled");
  await clock.step(100);
  expect([await starting, open()]).toEqual(["cancelled", [false, true]]);
});

test("closing the pool ends a session in use only when it comes back", async () => {
  const { pool, open } = setUp();
  const { giveBack } = await pool.borrow(signal);
  pool.close();
  expect(open()).toEqual([true]);
  giveBack();
  expect(open()).toEqual([false]);
});

test.for([
  ["database is locked", 0],
  ["Permission denied", "Permission denied"],
])("a first start that fails with %j", async ([message, expected]) => {
  const failures = [new Error(message)];
  const { clock, use } = setUp(() => failures.length > 0 && Promise.reject(failures.pop()));
  const used = use().catch((error) => error.message);
  await clock.step(1000);
  expect(await used).toBe(expected);
});
