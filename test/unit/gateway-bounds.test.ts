import { expect, test } from "vitest";
import { StoreCollector } from "../../src/gateway/store-collector.ts";
import { ActivityStream, silentActivity } from "../../src/gateway/worker-log-writer.ts";
import { ActivityType } from "../../src/nix/index.ts";
import { SteppedClock } from "../stepped-clock.ts";
import { NEVER, pathOf, settle } from "./fake-gateway.ts";

test("a held path of another store is not pinned, since Nix would refuse the rest with it", async () => {
  const pinned = [];
  const store = {
    connection: {},
    allPaths: async () => [],
    pathInfos: async () => [{ narSize: 9 }],
    collectGarbage: async () => {},
    pin: async (paths) => pinned.push(...paths),
  };
  const paths = { forget() {}, sessions: { closeIdle() {}, use: (_, work) => work({ store }) } };
  const options = { storeDir: "/nix/store", clock: new SteppedClock(), maxSize: () => 1 };
  const collector = new StoreCollector(paths, { ...options, shared: () => false }, async () => {});
  await collector.holdUntil(NEVER)([`/other/${"a".repeat(32)}-x`, pathOf("own")]);
  collector.grew(0);
  await settle();
  expect(pinned).toEqual([pathOf("own")]);
});

test("a client that reads nothing is sent a bounded amount, and the end of its activities", () => {
  const sent = [];
  const stream = new ActivityStream((bytes) => new Promise(() => sent.push(bytes.length)));
  const start = silentActivity(ActivityType.Build);
  stream.report(start);
  for (let line = 0; line < 64; line++) stream.lines(start.id, ["x".repeat(2 ** 20)]);
  stream.stopAll();
  expect([sent.length, sent.at(-1)]).toEqual([34, 16]);
});
