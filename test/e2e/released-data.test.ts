import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { Region } from "../ec2/region.ts";
import { test } from "../farm/fixture.ts";
import { Postgres } from "../farm/postgres.ts";
import { until } from "../farm/process.ts";
import { DRAINED, FIXTURES, storedDataConfig } from "../released/stored-data.ts";

const fixture = (name) => readFileSync(join(FIXTURES, name), "utf8");

/** Each puts the stored data in place, and returns the value of the `database` key. */
const STORAGES = [
  {
    storage: "a state directory",
    expected: "state.expected.json",
    restore(lab) {
      cpSync(join(FIXTURES, "state"), lab.places.DROVER_STATE_DIR, { recursive: true });
    },
  },
  {
    storage: "a PostgreSQL database",
    expected: "postgres.expected.json",
    async restore(lab) {
      const postgres = await Postgres.start(lab);
      await postgres.query(fixture("postgres.sql"));
      return postgres.url;
    },
  },
];

test.for(STORAGES)(
  "a scheduler carries on with the builds, drains and instances that ecbcd5a left in $storage",
  { timeout: 120_000 },
  async ({ expected, restore }, { lab }) => {
    const { builds, pools, launches } = JSON.parse(fixture(expected));
    const [region, builder, database] = await Promise.all([
      Region.start(lab),
      lab.builder("a"),
      restore(lab),
    ]);
    for (const launch of launches) region.model.enter(region.model.create(launch), "running");
    // Without the `fleet` key, the instances can only be found under the name that was stored.
    lab.configure(storedDataConfig(region, { database, fleet: undefined }));

    // An instance that was adopted by its tags would be booting, and have a later `since`.
    const instances = pools.map(({ name, instances: [{ id, state, since, type, spot }] }) => ({
      name,
      instances: [{ id, state, since, type, spot }],
    }));
    expect((await lab.json("plan")).pools).toMatchObject(instances);
    const listings = JSON.stringify(region.api.calls("DescribeInstances"));
    for (const fleet of ["test", "test/hydra"]) expect(listings).toContain(`"${fleet}"`);

    await lab.serve();
    expect((await lab.json("builds")).builds).toMatchObject(builds);
    expect((await lab.json("builds", "bad", "--result", "failed")).builds).toMatchObject([
      { name: "bad" },
    ]);
    const stateOfDrained = async () =>
      (await lab.json("status")).machines.find(({ uri }) => uri === DRAINED).state;
    expect(await stateOfDrained()).toBe("drained");

    await lab.drover(["resume", DRAINED]).ok();
    expect(await stateOfDrained()).toBe("untried");
    await lab.build(`where "new"`, builder.line()).ok();
    const names = await until("the new build to be stored", async () => {
      const history = (await lab.json("builds")).builds;
      return history.length > builds.length && history.map(({ name }) => name);
    });
    expect(names.sort()).toEqual(["bad", "good", "new"]);
  },
);
