// usage: lease-loop.ts URL SECONDS
// Runs a real scheduler against PostgreSQL. Its builds end as soon as they have a slot.
import { once } from "node:events";
import { Cluster, SharedSlots } from "../src/cluster/index.ts";
import { Client, Scheduler } from "../src/scheduler/index.ts";
import { Dispatcher } from "../src/scheduler/queue/dispatcher.ts";
import { PostgresBackend } from "../src/state/index.ts";
import { PathLocations } from "../src/stores/index.ts";
import { systemClock } from "../src/time/index.ts";

const [url, seconds] = process.argv.slice(2);
const settings = () => ({ clock: systemClock });
const scheduler = new Scheduler({ settings });
const entries = () => scheduler.machines.entries();
const leases = new SharedSlots({
  clock: systemClock,
  entries,
  onChange: () => dispatcher.reconsider(),
});
const dispatcher = new Dispatcher({ locations: new PathLocations(), leases, settings });
const role = {
  stopping: new AbortController().signal,
  graceMs: () => 60_000,
  wantsToLead: () => false,
  loadDrains: async () => {},
  onProblem: (reason) => reason && console.error(reason),
};
await new Cluster(scheduler, leases, new PostgresBackend(url, systemClock), role).start();
const machineSet = scheduler.machines.machineSet(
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
let granted = 0;
const lane = async () => {
  for (; Date.now() < deadline; granted++) (await dispatcher.acquire(request, "back")).finish();
};
await Promise.all([lane(), lane(), lane(), lane()]);
console.log(granted);
process.exit();
