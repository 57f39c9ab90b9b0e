import { cpSync, existsSync, readdirSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { expect } from "vitest";
import { Region } from "../ec2/region.ts";
import { debianTest, test } from "../farm/fixture.ts";
import { Postgres } from "../farm/postgres.ts";
import { until } from "../farm/process.ts";
import {
  derivations,
  FIXTURES_48C913F,
  gatewayStore,
  LAB_PLACEHOLDER,
  readReports,
  restoreState,
  serveNextDay,
  startFarm,
} from "../released/build-data.ts";
import { buildThroughGateway } from "../released/local-gateway.ts";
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

// The recorded uploads name Debian's nix-daemon and a chroot store.
debianTest(
  "a scheduler carries on with the logs, provenance, uploads, costs, kills, rebuilds and realisations of 48c913f",
  { timeout: 120_000 },
  async ({ lab }) => {
    const [recording, expected] = ["recording.json", "state.expected.json"].map((name) =>
      JSON.parse(readFileSync(join(FIXTURES_48C913F, name), "utf8")),
    );
    const { outputs, links, recordedAt } = recording;
    const cache = join(lab.dir, "cache");
    const { b, builders, tables } = await startFarm(lab, `file://${cache}`);
    await restoreState(lab, recording);
    // This is the second copy that a rebuild left behind. The first one says "a".
    lab.release("late");
    await b.run("nix-build", ["--no-out-link", "-E", derivations("late")]).ok();
    expect(b.read(outputs.late)).toBe("b");

    const scheduler = await serveNextDay(lab, `builders = "${builders}"\n${tables}`, recordedAt);
    const reports = await readReports(lab, scheduler, recording, `file://${cache}`);
    expect(reports).toMatchObject(expected);

    // Each upload has arrived with its provenance and its log, and has given up its root.
    const cached = readdirSync(cache, { recursive: true });
    for (const path of Object.values(outputs)) {
      const hash = basename(path).slice(0, 32);
      expect(cached).toContain(`${hash}.narinfo`);
      expect(cached).toContainEqual(expect.stringMatching(`${hash}.*\\.intoto\\.jsonl$`));
    }
    expect(cached).toContain(`log/${basename(reports.log.drvPath)}`);
    const state = readdirSync(lab.places.DROVER_STATE_DIR, { recursive: true });
    expect(Object.keys(links).filter((link) => state.includes(link))).toEqual([]);

    const { kept } = reports.rebuilds.rebuilds[1].outputs[0];
    for (const file of [kept.first, kept.second])
      expect(existsSync(file.replace(LAB_PLACEHOLDER, lab.dir)), file).toBe(true);

    // "hungry-1" was killed on the faster machine, a. Every build of "floating" has other content.
    const script = `read x < \${late}; echo $host $x \${floating} > $out`;
    const build = buildThroughGateway(lab, derivations(`job "hungry-2" "${script}"`));
    const [{ outputs: built }] = JSON.parse((await build.ok()).stdout);
    const [machine, late, floating] = readFileSync(join(gatewayStore(lab), built.out), "utf8")
      .trim()
      .split(" ");
    expect({ machine, late, floating }).toEqual({
      machine: "b",
      late: "a",
      floating: outputs.floating,
    });
  },
);
