// usage: npm run bench [-- NAME...]. RUNS sets the number of runs, CONTENDERS="drover local" leaves the others out.
import { cpus } from "node:os";
import { Lab } from "../test/farm/lab.ts";
import { fleet } from "./fleet.ts";
import { longRun, lookAhead, nar } from "./footprint.ts";
import { placement } from "./placement.ts";
import { cluster, gateway } from "./sharing.ts";
import { bulk, burst, chain, latency, mixed, parallel } from "./speed.ts";

const BENCHMARKS = {
  chain,
  parallel,
  mixed,
  bulk,
  burst,
  latency,
  nar,
  longRun,
  lookAhead,
  placement,
  fleet,
  gateway,
  cluster,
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
  const lab = new Lab();
  process
    .removeAllListeners("SIGINT")
    .once("SIGINT", () => lab.close().finally(() => process.exit(130)));
  try {
    await BENCHMARKS[name](lab);
  } finally {
    await lab.close();
  }
}
