// Writes test/fixtures/ecbcd5a by running this checkout's dist/. The README there has the steps.
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Region } from "../ec2/region.ts";
import { Lab } from "../farm/lab.ts";
import { Postgres } from "../farm/postgres.ts";
import { until } from "../farm/process.ts";
import { observeInterface } from "./observe-interface.ts";
import { DRAINED, FIXTURES, storedDataConfig } from "./stored-data.ts";

const STATE_FILES = ["history.sqlite", "drains.json", "fleet-queue.json", "fleet-hydra.json"];

function writeJson(name, value) {
  writeFileSync(join(FIXTURES, name), `${JSON.stringify(value, null, 2)}\n`);
}

async function withLab(use) {
  const lab = new Lab();
  await use(lab).finally(() => lab.close());
}

/** Has a scheduler build, drain and launch, and then stops it. Returns what it reported last. */
async function fillStorage(lab, database) {
  const [region, builder] = await Promise.all([Region.start(lab), lab.builder("a")]);
  const scheduler = await lab.serve(storedDataConfig(region, { database }));
  await lab.build(`[ (where "good") (job "bad" "exit 1") ]`, builder.line(), { args: ["-k"] }).done;
  await lab.drover(["drain", DRAINED]).ok();
  const reports = await until("two builds and two ready instances", async () => {
    const { builds } = await lab.json("builds");
    const { pools } = await lab.json("plan");
    const ready = pools.filter(({ instances }) => instances[0]?.state === "ready");
    const stored = ready.map(({ name, instances }) => ({ name, instances }));
    return builds.length === 2 && ready.length === 2 && { builds, pools: stored };
  });
  scheduler.child.kill("SIGTERM");
  await scheduler.ok();
  const launches = region.model.instances.map(({ id, token, type, tags }) => ({
    id,
    token,
    type,
    tags,
  }));
  return { ...reports, launches };
}

await withLab(async (lab) => writeJson("interface.json", await observeInterface(lab)));

await withLab(async (lab) => {
  writeJson("state.expected.json", await fillStorage(lab));
  mkdirSync(join(FIXTURES, "state"), { recursive: true });
  for (const name of STATE_FILES)
    copyFileSync(join(lab.places.DROVER_STATE_DIR, name), join(FIXTURES, "state", name));
});

await withLab(async (lab) => {
  const { url } = await Postgres.start(lab);
  writeJson("postgres.expected.json", await fillStorage(lab, url));
  const flags = ["--schema=drover", "--inserts", "--no-owner"];
  const dump = execFileSync("pg_dump", [...flags, url], { encoding: "utf8" });
  // Lines that start with a backslash are commands for psql, which the test does not use.
  const statements = dump.replace(/^(\\|--).*\n/gm, "").replace(/\n{3,}/g, "\n\n");
  writeFileSync(join(FIXTURES, "postgres.sql"), `${statements.trim()}\n`);
});
