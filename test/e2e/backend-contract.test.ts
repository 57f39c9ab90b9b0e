import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { EmbeddedBackend, PostgresBackend } from "../../src/state/index.ts";
import { systemClock } from "../../src/time/index.ts";
import { Lab } from "../farm/lab.ts";
import { Postgres } from "../farm/postgres.ts";
import { until } from "../farm/process.ts";

const NO_LISTENER = { load() {}, drainsChanged() {}, lost() {} };
const ACTIVITY = {
  serial: 1,
  stopping: true,
  loads: { m: 2 },
  waiting: [],
  demand: [],
  usage: {},
  supplyVersion: 0,
};

const entry = (name, rest) => ({
  drvPath: `/nix/store/hash-${name}.drv`,
  system: "s",
  client: "local",
  machine: "ssh://m",
  attempts: 1,
  result: "built",
  message: "é'$1",
  finishedAt: 1_800_000_000_000,
  cost: null,
  seconds: { queue: 0.5, upload: 1, build: 2, download: 3 },
  ...rest,
});
const updateLeases = (session, terms) =>
  session
    .updateLeases(
      [{ machine: "m", free: [], keep: [], load: 0, retake: 0, take: 0, maxJobs: 3, ...terms }],
      1,
    )
    .then(([got]) => got);

describe.each(["embedded", "PostgreSQL"])("the %s back end", (kind) => {
  const lab = new Lab();
  const shared = {};
  beforeAll(async () => {
    shared.url = kind === "PostgreSQL" && (await Postgres.start(lab)).url;
  });
  afterAll(() => lab.close());

  /** Each call is as a new process would see it. */
  function open() {
    const backend = shared.url
      ? new PostgresBackend(shared.url, systemClock)
      : new EmbeddedBackend(join(lab.dir, "state"), systemClock);
    lab.defer(() => backend.close());
    return backend;
  }

  async function connect() {
    const session = await open().connect(NO_LISTENER);
    lab.defer(() => session.close());
    return session;
  }

  test("keeps history whole, latest first, filtered and trimmed", async () => {
    const entries = [
      entry("old"),
      entry("a_b", { cost: 0.25 }),
      entry("axb", { machine: null, result: "error", client: "ci", finishedAt: 1_900_000_000_000 }),
    ];
    const details = { spans: [{ phase: "queue", start: 1 }] };
    await open().history.append(
      entries.map((each) => ({ ...each, details })),
      2,
    );
    await open().history.append(entries.slice(2), 2);
    const { history } = open();
    expect(await history.search({ limit: 9 })).toEqual([entries[2], entries[1]]);
    expect(await history.search({ limit: 9, name: "a_b", machine: "//m", system: "s" })).toEqual([
      entries[1],
    ]);
    expect(
      await history.search({ limit: 9, result: "error", client: "ci", since: 1_850_000_000_000 }),
    ).toEqual([entries[2]]);
    expect(await history.search({ limit: 1 })).toHaveLength(1);
    for (const build of ["a_b", entries[1].drvPath])
      expect(await history.search({ limit: 9, build, withDetails: true })).toEqual([
        { ...entries[1], details },
      ]);
    expect(await history.search({ limit: 9, build: "b" })).toEqual([]);
    expect(await history.search({ limit: 9, until: entries[1].finishedAt })).toEqual([entries[1]]);
    expect(await history.search({ limit: 9, name: "nix" })).toEqual([]);
    expect(await history.search({ limit: 9, name: entries[1].drvPath })).toEqual([entries[1]]);
  });

  test("keeps graphs apart, finds a build by any of its clients, and sums up usage", async () => {
    const finishedAt = 2_000_000_000_000;
    const shared = { client: "ci", clients: ["ci", "ann"], graphs: [17], result: "timed-out" };
    const graph = { kind: "graph", client: "ann", graphs: [17], finishedAt };
    const entries = [entry("OpenSSL-3", { ...shared, finishedAt }), entry("release", graph)];
    const { history } = open();
    for (const _ of [1, 2]) await history.append(entries, 10);
    const count = async (filter) =>
      (await history.search({ limit: 9, since: finishedAt, ...filter })).length;
    for (const filter of [
      { wantedBy: "ann" },
      { graph: 17 },
      { kind: "graph", graph: 17, wantedBy: "ann" },
      { name: "openssl" },
      { loose: true, client: "C", result: "failed" },
    ])
      expect(await count(filter)).toBe(1);
    for (const filter of [{ wantedBy: "an" }, { graph: 1 }, { result: "failed" }])
      expect(await count(filter)).toBe(0);
    expect(await history.usageByClient(finishedAt)).toEqual([
      { client: "ci", builds: 1, failed: 1, slotSeconds: 3, waitSeconds: 0.5 },
    ]);
  });

  test("keeps drains, however often they are set", async () => {
    const backend = open();
    await Promise.all([
      backend.setDrained("a", true),
      backend.setDrained("b", true),
      backend.setDrained("a", true),
    ]);
    await backend.setDrained("b", false);
    expect(await open().drained()).toEqual(["a"]);
  });

  test("keeps documents", async () => {
    const { documents } = await connect();
    expect(await documents.read("d")).toBeUndefined();
    for (const version of [1, 2]) await documents.write("d", { version, list: ["x"] });
    expect(await open().documents.read("d")).toEqual({ version: 2, list: ["x"] });
  });

  test("hands out each slot once, up to maxJobs, and again when it is freed", async () => {
    const session = await connect();
    expect(await updateLeases(session, { take: 2 })).toEqual([0, 1]);
    expect(await updateLeases(session, { take: 2, keep: [0, 1] })).toEqual([2]);
    expect(await updateLeases(session, { take: 2, keep: [0, 2], free: [1] })).toEqual([1]);
  });

  test("counts a machine's builds toward maxBuilds until it leaves the supply", async () => {
    const session = await connect();
    const terms = { machine: "fresh", maxBuilds: 1, take: 2 };
    expect(await updateLeases(session, terms)).toEqual([0]);
    expect(await updateLeases(session, { ...terms, free: [0] })).toEqual([]);
    expect((await session.sync(undefined, 0)).uses).toEqual({ fresh: 1 });
    await session.publish({ pools: [], machines: [] });
    expect((await session.sync(undefined, 0)).uses).toEqual({});
  });

  test("shows a stopping scheduler's builds to the next, until it is gone", async () => {
    const [first, next] = [await connect(), await connect()];
    expect([await first.lead(true), await first.lead(false), await next.lead(true)]).toEqual([
      true,
      false,
      true,
    ]);
    expect((await first.sync(ACTIVITY, 0)).peers).toEqual({});
    expect(Object.values((await next.sync(undefined, 0)).peers)).toMatchObject([
      { loads: { m: 2 } },
    ]);
    first.close();
    await until(
      "it to be gone",
      async () => Object.keys((await next.sync(undefined, 0)).peers).length === 0,
    );
  });
});
