import { statSync } from "node:fs";
import { join } from "node:path";
import { until } from "../test/farm/process.ts";
import { peakRss } from "./footprint.ts";
import { nixpkgsLike } from "./nixpkgs-like.ts";
import { figure, median, target, timings, title } from "./report.ts";
import { isChosen, runCount, scaled } from "./settings.ts";
import { StoreFarm } from "./store-farm.ts";

const [SMALL, LARGE] = [5000, 50_000].map(scaled);
const TIMEOUT_MS = 300_000;
/**
 * A client's QueryMissing comes before its upload, and then has nothing to walk. Here the .drv
 * files are in the store from the start, so it is left out of the build and timed by itself.
 */
const NO_QUERY_MISSING = ["--option", "print-missing", "false"];

/** Starts a build, and waits for the held step to start. The times are since the epoch, in ms. */
async function startHeld(farm, { drvPaths, first }, store) {
  const { lab } = farm;
  const earlier = lab.starts(first).length;
  const commandAt = Date.now();
  const build = farm.startBuild(drvPaths, ["--store", store, ...NO_QUERY_MISSING]);
  const started = () => lab.starts(first).length > earlier;
  await until(`${first} to start`, () => started() || build.code !== undefined, TIMEOUT_MS);
  if (!started()) throw new Error(`nix build ended before ${first} started:\n${build.stderr}`);
  return { build, commandAt, buildAt: statSync(join(lab.gate, `${first}.started`)).mtimeMs };
}

/**
 * Seconds from the command to the build request, and from there to the start of the first build.
 */
async function planOnce(farm, graph) {
  const status = () => farm.lab.json("status");
  const { build, commandAt, buildAt } = await startHeld(farm, graph, farm.contenders.drover.store);
  const [{ startedAt, steps }] = (await status()).graphs;
  if (steps.total !== graph.count) throw new Error(`${steps.total} steps, not ${graph.count}`);
  await build.destroy();
  await until("the graph to be cancelled", async () => {
    const { graphs, builds } = await status();
    return graphs.length + builds.length === 0;
  });
  return { before: (startedAt - commandAt) / 1000, planned: (buildAt - startedAt) / 1000 };
}

/** Writes the graph straight into the store of a new scheduler, which is quicker than an upload. */
async function prepare(farm, count) {
  title(`Planning a nixpkgs-like graph of ${count.toLocaleString("en")} steps`);
  const root = join(farm.lab.dir, `store-${count}`);
  const first = `first${count}`;
  await farm.restartScheduler(`store = "${root}"\ngracePeriod = 0`);
  await farm.warmUp(["drover"]);
  const startedAt = performance.now();
  const drvPaths = await farm.instantiate(nixpkgsLike(farm.lab, count, first), root);
  figure("writing the .drv files", `${((performance.now() - startedAt) / 1000).toFixed(0)} s`);
  return { count, root, first, drvPaths };
}

async function measureDrover(farm, graph) {
  const runs = [];
  // Only the first run finds the scheduler as an upload would leave it, so one is the default.
  while (runs.length < runCount(1)) runs.push(await planOnce(farm, graph));
  const megabytes = peakRss(farm.scheduler.pid);
  const before = runs.map((run) => run.before);
  const planned = runs.map((run) => run.planned);
  timings("Drover, command to build request", before);
  timings("Drover, build request to first build", planned);
  figure("scheduler's peak RSS", `${megabytes.toFixed(0)} MB`);
  return { seconds: median(planned), megabytes };
}

/**
 * What a repeated command waits for before its build request: QueryMissing, and then one
 * QueryPathInfo per step to sort the list that it prints. For the large graph that takes too long.
 */
async function measureQueryMissing(farm, { drvPaths, count }) {
  const startedAt = performance.now();
  const elapsed = () => `${((performance.now() - startedAt) / 1000).toFixed(2)} s`;
  const run = farm.startBuild(drvPaths, ["--store", farm.contenders.drover.store, "--dry-run"]);
  const answered = () => run.stderr.includes("will be built");
  await until("QueryMissing", () => answered() || run.code !== undefined, TIMEOUT_MS);
  if (!answered()) throw new Error(`--dry-run listed nothing to build:\n${run.stderr}`);
  figure("--dry-run, until QueryMissing is answered", elapsed());
  if (count === LARGE) return run.destroy();
  await run.ok();
  figure("--dry-run, until the steps are listed", elapsed());
}

/** The plain Nix host opens the same store. It has no record of when the request came. */
async function measurePlain(farm, graph) {
  const store = `${farm.contenders.plain.store}?remote-store=${graph.root}`;
  const { build, commandAt, buildAt } = await startHeld(farm, graph, store);
  await build.destroy();
  figure(
    "plain Nix host, command to first build",
    `${((buildAt - commandAt) / 1000).toFixed(2)} s`,
  );
}

export async function planning(lab) {
  // The second slot is for the next warm-up, should a held build outlast its client.
  const farm = await StoreFarm.start(lab, { jobs: 2 });
  const results = [];
  for (const count of [SMALL, LARGE]) {
    const graph = await prepare(farm, count);
    if (isChosen("drover")) {
      results.push(await measureDrover(farm, graph));
      await measureQueryMissing(farm, graph);
    }
    if (isChosen("plain") && count === SMALL) await measurePlain(farm, graph);
  }
  const [small, large] = results;
  if (!large) return;
  target("build request to first build", large.seconds, "<= 10", " s");
  target("scheduler's peak RSS", large.megabytes, "<= 400", " MB");
  target("time / that of a tenth of the steps", large.seconds / small.seconds, "<= 10");
}
