// usage: lease-loop.ts URL SECONDS
// Runs a real scheduler against PostgreSQL. Its builds end as soon as they have a slot.
import { once } from "node:events";
import { Cluster } from "../src/cluster/index.ts";
import { Client, Scheduler } from "../src/scheduler/index.ts";
import { PostgresBackend } from "../src/state/index.ts";
import { systemClock } from "../src/time/index.ts";

const [url, seconds] = process.argv.slice(2);
const scheduler = new Scheduler({ clock: systemClock });
const role = {
  graceMs: () => 60_000,
  wantsToLead: () => false,
  loadDrains: async () => {},
  onProblem: (reason) => reason && console.error(reason),
};
await new Cluster(scheduler, new PostgresBackend(url, systemClock), role).start();
const machineSet = scheduler.registry.machineSet(
  Array.from({ length: 100 }, (_, n) => `m${n} s - 4`).join(";"),
  "s",
  { env: {} },
);
const request = {
  machineSet,
  needs: { system: "s", features: [] },
  client: new Client("bench"),
  avoid: [],
  inputs: [],
  hasFallback: false,
  signal: new AbortController().signal,
  onWait() {},
};

console.error("ready");
await once(process, "SIGUSR2");
const deadline = Date.now() + seconds * 1000;
let leases = 0;
const lane = async () => {
  for (; Date.now() < deadline; leases++)
    (await scheduler.dispatcher.acquire(request, "back")).finish();
};
await Promise.all([lane(), lane(), lane(), lane()]);
console.log(leases);
process.exit();
