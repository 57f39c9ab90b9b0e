// usage: lease-loop.ts URL SECONDS. A real scheduler and its link, whose builds end as soon as they have a slot.
import { once } from "node:events";
import { Client, Cluster, PostgresBackend, Scheduler } from "../src/scheduler/index.ts";

const [url, seconds] = process.argv.slice(2);
const scheduler = new Scheduler({});
const member = {
  graceMs: () => 60_000,
  wantsToLead: () => false,
  loadDrains: async () => {},
  trouble: (reason) => reason && console.error(reason),
};
await new Cluster(scheduler, new PostgresBackend(url), member).start();
const machineSet = scheduler.farm.machineSet(
  Array.from({ length: 100 }, (_, n) => `m${n} s - 4`).join(";"),
  "s",
  { env: {} },
);
const entry = {
  machineSet,
  needs: { system: "s", features: [] },
  client: new Client("bench"),
  avoid: [],
  inputs: [],
};

console.error("ready");
await once(process, "SIGUSR2");
const [deadline, { signal }] = [Date.now() + seconds * 1000, new AbortController()];
let leases = 0;
const lane = async () => {
  for (; Date.now() < deadline; leases++)
    (await scheduler.dispatcher.acquire(entry, "back", signal, () => {})).leave();
};
await Promise.all([lane(), lane(), lane(), lane()]);
console.log(leases);
process.exit();
