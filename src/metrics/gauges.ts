import type { Registry } from "prom-client";
import type { GraphStatus } from "../graph/index.ts";
import type { PoolReport } from "../provisioner/index.ts";
import type { CacheReport } from "../publish/index.ts";
import type { Readings } from "../scheduler/index.ts";
import { promClient, seriesIn } from "./prom-client.ts";
import { redact, type Status } from "./status.ts";

const INSTANCE_STATES = ["launching", "booting", "ready", "draining", "stopped", "terminating"];
const STEP_STATES = ["waiting", "running", "done", "failed"] as const;
const UPLOAD_RESULTS = ["uploaded", "present", "upstream", "lost"] as const;
const COST_USES = ["boot", "building", "idle"] as const;

const OVERLOAD_CAUSES = ["cpu", "memory", "disk"] as const;
const PRESSURE_LEVELS = ["normal", "warning", "critical"];

/** The name and the help of each reading's series. A machine without the reading has no series. */
const READING_SERIES: [string, string, (readings: Readings) => number | undefined][] = [
  ["cpus", "How many CPUs the machine has.", ({ cpus }) => cpus],
  ["load_average", "Its load average over one minute.", ({ loadAverage }) => loadAverage],
  ["memory_bytes", "How much memory it has.", ({ memoryBytes }) => memoryBytes],
  ["memory_free_bytes", "Memory that builds could get.", ({ freeMemoryBytes }) => freeMemoryBytes],
  [
    "memory_pressure_ratio",
    "On Linux, the share of the last 10 s in which some process was waiting for memory.",
    ({ memoryPressure }) => memoryPressure && memoryPressure / 100,
  ],
  [
    "memory_pressure_level",
    "On macOS, 0 for normal, 1 for warning and 2 for critical.",
    ({ memoryPressureLevel: level }) => level && PRESSURE_LEVELS.indexOf(level),
  ],
  ["store_bytes", "The size of its store's file system.", ({ storeBytes }) => storeBytes],
  ["store_free_bytes", "The free space there.", ({ freeStoreBytes }) => freeStoreBytes],
];

type Labels = Record<string, string>;

/** Made afresh for each scrape, so that whatever is gone leaves no series behind. */
export function gaugesOf(status: Status): Registry {
  const { version, machines, queue, clients, graphs, pools } = status;
  const registry = new (promClient().Registry)();
  const { gauge } = seriesIn(registry);
  const each =
    <T>(items: readonly T[], labels: (item: T) => Labels) =>
    (name: string, help: string, value: (item: T) => number | boolean): void => {
      if (items[0] === undefined) return;
      const metric = gauge(name, help, ...Object.keys(labels(items[0])));
      for (const item of items) metric.set(labels(item), Number(value(item)));
    };

  gauge("build_info", "The version of Drover.", "version").set({ version }, 1);

  const systems = new Set([...machines, ...pools].flatMap((source) => source.systems));
  const empty = [...systems].map((system) => ({
    system,
    features: [],
    queued: 0,
    postponed: 0,
    oldestWaitSeconds: 0,
  }));
  const byKind = each([...empty, ...queue], ({ system, features }) => ({
    system,
    features: features.join(","),
  }));
  byKind(
    "queue_depth",
    "Builds that wait for a slot, whether queued or postponed.",
    ({ queued, postponed }) => queued + postponed,
  );
  byKind(
    "queue_oldest_wait_seconds",
    "How long the oldest queued build has waited.",
    ({ oldestWaitSeconds }) => oldestWaitSeconds,
  );

  const byMachine = each(machines, machineLabels);
  byMachine("machine_slots", "How many builds the machine may run.", ({ slots }) => slots);
  byMachine("machine_load", "How many builds the machine is running.", ({ load }) => load);
  byMachine("machine_up", "0 while the machine is down.", ({ reason }) => reason === undefined);
  byMachine(
    "machine_drained",
    "1 while the machine is drained, or leaving its pool.",
    ({ state }) => state === "drained" || state === "leaving",
  );

  const sampled = machines.flatMap(({ readings, ...machine }) =>
    readings ? { ...machine, readings } : [],
  );
  for (const [name, help, read] of READING_SERIES) {
    const known = sampled.filter(({ readings }) => read(readings) !== undefined);
    each(known, machineLabels)(`machine_${name}`, help, ({ readings }) => read(readings) ?? 0);
  }
  const causes = sampled.flatMap((machine) => OVERLOAD_CAUSES.map((cause) => ({ machine, cause })));
  const byCause = each(causes, ({ machine, cause }) => ({ ...machineLabels(machine), cause }));
  byCause("machine_overloaded", "1 while it is used last for that cause.", ({ machine, cause }) =>
    machine.overloads.some((overload) => overload.cause === cause),
  );

  const idle = { name: "local", queued: 0, running: 0 };
  const byClient = each([idle, ...clients], ({ name }) => ({ client: name }));
  byClient("client_queued", "Builds of the client that wait for a slot.", ({ queued }) => queued);
  byClient(
    "client_running",
    "Builds of the client that are on a machine.",
    ({ running }) => running,
  );

  const graphClients = [...new Set(graphs.map(({ client }) => client))].map((client) => ({
    client,
    own: graphs.filter((graph) => graph.client === client),
  }));
  const byGraphClient = each(graphClients, ({ client }) => ({ client }));
  byGraphClient("graphs", "Graphs that are being planned or built.", ({ own }) => own.length);
  byGraphClient(
    "graph_longest_path_seconds",
    "The estimate for the longest chain of steps that is left in any graph of the client.",
    ({ own }) => Math.max(...own.map(({ longestPathSeconds }) => longestPathSeconds)),
  );
  const stepStates = graphClients.flatMap((of) => STEP_STATES.map((state) => ({ ...of, state })));
  const byStepState = each(stepStates, ({ client, state }) => ({ client, state }));
  byStepState("graph_steps", "Steps of the client's graphs in each state.", ({ own, state }) =>
    own.reduce((sum, graph) => sum + stepsIn(state, graph), 0),
  );

  const byPool = each(pools, ({ name }) => ({ pool: name }));
  byPool("pool_wanted_machines", "How many machines the pool should have.", ({ wanted }) => wanted);
  byPool("pool_blocked", "1 while the pool cannot launch.", ({ problem }) => problem !== undefined);
  byPool(
    "pool_last_reconcile_timestamp_seconds",
    "When EC2 and the demand were last both known.",
    ({ informedAt }) => informedAt / 1000,
  );
  const poolStates = pools.flatMap((pool) => INSTANCE_STATES.map((state) => ({ pool, state })));
  const byState = each(poolStates, ({ pool, state }) => ({ pool: pool.name, state }));
  byState(
    "instances",
    "Instances in each stage of their life.",
    ({ pool, state }) => pool.instances.filter((instance) => instance.state === state).length,
  );
  addUploadSeries(registry, status.caches ?? []);
  addCostSeries(registry, pools);
  return registry;
}

function addUploadSeries(registry: Registry, caches: readonly CacheReport[]): void {
  const { counter, gauge } = seriesIn(registry);
  const waiting = gauge("cache_waiting_uploads", "Builds whose upload is not done.", "cache");
  const oldest = gauge("cache_oldest_upload_seconds", "The age of the oldest of those.", "cache");
  const paths = counter("cache_paths", "Paths by their fate.", "cache", "result");
  const bytes = counter("cache_sent_bytes", "Compressed bytes of NARs.", "cache");
  const failures = counter("cache_failures", "Attempts at an upload that failed.", "cache");
  for (const { name: cache, totals, ...report } of caches) {
    waiting.set({ cache }, report.waiting);
    oldest.set({ cache }, report.oldestSeconds);
    for (const result of UPLOAD_RESULTS) paths.inc({ cache, result }, totals[result]);
    bytes.inc({ cache }, totals.bytes);
    failures.inc({ cache }, totals.failures);
  }
}

/** A pool that uses no prices has none. */
function addCostSeries(registry: Registry, pools: readonly PoolReport[]): void {
  const { gauge } = seriesIn(registry);
  const spent = gauge("pool_cost_today_dollars", "Estimated cost since 00:00 UTC.", "pool", "use");
  const budget = gauge("pool_budget_dollars", "The pool's maxDailyCost.", "pool");
  const reached = gauge("pool_budget_reached", "1 while a budget stops launches.", "pool");
  for (const { name: pool, costToday } of pools) {
    if (!costToday) continue;
    for (const use of COST_USES) spent.set({ pool, use }, costToday[use]);
    if (costToday.maxDailyCost !== undefined) budget.set({ pool }, costToday.maxDailyCost);
    reached.set({ pool }, Number(costToday.budgetReached));
  }
  const shared = pools.find(({ costToday }) => costToday)?.costToday?.sharedMaxDailyCost;
  if (shared !== undefined)
    gauge("budget_dollars", "The maxDailyCost of all pools together.").set(shared);
}

function machineLabels({ uri, pool = "" }: Status["machines"][number]): Labels {
  return { machine: redact(uri), pool };
}

function stepsIn(state: (typeof STEP_STATES)[number], { steps }: GraphStatus): number {
  if (state !== "waiting") return steps[state];
  return Math.max(0, steps.total - steps.running - steps.done - steps.failed);
}
