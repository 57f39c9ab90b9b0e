// Writes test/fixtures/48c913f by running this checkout's dist/. The README there has the steps.
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { Region } from "../ec2/region.ts";
import { startHttpCache } from "../farm/http-cache.ts";
import { Lab } from "../farm/lab.ts";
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
} from "./build-data.ts";
import { buildThroughGateway } from "./local-gateway.ts";
import { NEVER_OVERLOADED, observeInterface } from "./observe-interface.ts";

const STORED =
  /^(logs-v1|provenance-v1|uploads-v1|rebuilds|gateway\/drover\/realisations-1)\/|^(costs.json|killed-builds.json|history.sqlite)$/;

function writeJson(name, value) {
  fs.writeFileSync(join(FIXTURES_48C913F, name), `${JSON.stringify(value, null, 2)}\n`);
}

async function withLab(use) {
  const lab = new Lab();
  return use(lab).finally(() => lab.close());
}

/** Has a scheduler build, rebuild and pay for an instance, while its cache refuses everything. */
async function fillState(lab) {
  const [region, cache] = await Promise.all([Region.start(lab), startHttpCache(lab)]);
  cache.intercept = (_, response) => response.writeHead(503).end();
  const { key, builders, tables } = await startFarm(lab, cache.url);
  const pool = { minMachines: 1, mandatoryFeatures: ["kvm"] };
  const pools = region.config(pool, { prices: { "c7i.large": 36 } }, { builders });
  const config = `${NEVER_OVERLOADED}${pools}${tables}`;
  let scheduler = await lab.serve(config);
  await until(
    "a ready instance",
    async () => (await lab.json("status")).pools[0].instances[0]?.state === "ready",
  );

  const [outputs, drvPaths] = [{}, {}];
  for (const name of ["stable", "varies", "late", "floating", "hungry"]) {
    const [built] = JSON.parse((await buildThroughGateway(lab, derivations(name)).ok()).stdout);
    outputs[name] = built.outputs.out;
    drvPaths[name] = built.drvPath;
  }
  await buildThroughGateway(lab, derivations("bad")).done;
  for (const name of ["varies", "stable"]) await lab.json("reproduce", drvPaths[name]);
  scheduler.child.kill("SIGTERM");
  await scheduler.ok();

  // A scheduler that is killed during a rebuild leaves the note of its second copy.
  scheduler = await lab.serve(config);
  lab.drover(["reproduce", drvPaths.late]);
  await lab.started("late", 2);
  await scheduler.destroy();
  lab.release("late");

  const script = 'store=$0 file=$1; shift; nix-store --store "$store" --export "$@" > "$file"';
  const archive = join(FIXTURES_48C913F, "gateway-store.export");
  const paths = [...Object.values(drvPaths), ...Object.values(outputs)];
  await lab.client.run("sh", ["-c", script, gatewayStore(lab), archive, ...paths]).ok();
  return { recordedAt: Date.now(), publicKey: key.publicKey, outputs, ...copyState(lab) };
}

/** Links into the store would dangle in a checkout, so they are listed instead of copied. */
function copyState(lab) {
  const state = lab.places.DROVER_STATE_DIR;
  const copy = join(FIXTURES_48C913F, "state");
  const links = {};
  const withPlaceholder = [];
  fs.rmSync(copy, { recursive: true, force: true });
  for (const name of fs
    .readdirSync(state, { recursive: true })
    .filter((each) => STORED.test(each))) {
    const stats = fs.lstatSync(join(state, name));
    if (stats.isSymbolicLink()) links[name] = fs.readlinkSync(join(state, name));
    if (!stats.isFile()) continue;
    const bytes = fs.readFileSync(join(state, name), "latin1");
    const namesLab = /\.jsonl?$/.test(name) && bytes.includes(lab.dir);
    if (namesLab) withPlaceholder.push(name);
    fs.mkdirSync(dirname(join(copy, name)), { recursive: true });
    fs.writeFileSync(
      join(copy, name),
      namesLab ? bytes.replaceAll(lab.dir, LAB_PLACEHOLDER) : bytes,
      "latin1",
    );
  }
  return { links, withPlaceholder };
}

if (process.argv[2] !== "data") writeJson("interface.json", await withLab(observeInterface));

if (process.argv[2] !== "interface") {
  const recording = await withLab(fillState);
  writeJson("recording.json", recording);
  await withLab(async (lab) => {
    const cacheUrl = `file://${lab.dir}/cache`;
    const { builders, tables } = await startFarm(lab, cacheUrl);
    await restoreState(lab, recording);
    const scheduler = await serveNextDay(
      lab,
      `builders = "${builders}"\n${tables}`,
      recording.recordedAt,
    );
    writeJson("state.expected.json", await readReports(lab, scheduler, recording, cacheUrl));
  });
}
