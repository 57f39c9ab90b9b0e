// usage: npm run bench [-- NAME...]. RUNS sets the number of runs, CONTENDERS="drover local" leaves
// the others out. SCALE=0.1 shrinks the benchmarks of the farm as a store and of caches, to check
// that they work.

import { cpus } from "node:os";
import { Lab } from "../test/farm/lab.ts";
import { farClient } from "./far-client.ts";
import { fleet } from "./fleet.ts";
import { logMemory, longRun, lookAhead, nar, restart } from "./footprint.ts";
import { forecasts } from "./forecasts.ts";
import { graphChain } from "./graph-chain.ts";
import { slowSubstituter, stepCost } from "./graph-costs.ts";
import { largeFleet } from "./large-fleet.ts";
import { largeOutputs } from "./large-outputs.ts";
import { largeLog, pageMachines } from "./page.ts";
import { placement } from "./placement.ts";
import { planning } from "./planning.ts";
import { publishChain, publishLarge, publishSmall } from "./publish.ts";
import { randomGraphs } from "./random-graphs.ts";
import { cluster, gateway } from "./sharing.ts";
import { slowDownload, slowUpload } from "./slow-links.ts";
import { bulk, burst, chain, latency, mixed, parallel } from "./speed.ts";
import { spine } from "./spine.ts";
import { trim } from "./trim.ts";

const BENCHMARKS = {
  chain,
  parallel,
  mixed,
  bulk,
  slowUpload,
  slowDownload,
  burst,
  latency,
  nar,
  longRun,
  lookAhead,
  logMemory,
  restart,
  placement,
  fleet,
  forecasts,
  largeFleet,
  gateway,
  cluster,
  spine,
  randomGraphs,
  graphChain,
  farClient,
  largeOutputs,
  planning,
  slowSubstituter,
  stepCost,
  publishChain,
  publishSmall,
  publishLarge,
  trim,
  pageMachines,
  largeLog,
};

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
const unknown = names.find((name) => !BENCHMARKS[name]);
if (unknown) {
  console.error(
    `There is no benchmark "${unknown}". Choose from: ${Object.keys(BENCHMARKS).join(" ")}`,
  );
  process.exit(2);
}

console.log(`${cpus().length} x ${cpus()[0].model}, Node ${process.version}`);
for (const name of names) {
  const lab = new Lab({ nix: process.env.TEST_NIX });
  process
    .removeAllListeners("SIGINT")
    .once("SIGINT", () => lab.close().finally(() => process.exit(130)));
  try {
    await BENCHMARKS[name](lab);
  } finally {
    await lab.close();
  }
}
