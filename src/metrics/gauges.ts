import type { Registry } from "prom-client";
import type { GraphStatus } from "../graph/index.ts";
import type { Readings } from "../scheduler/index.ts";
import { promClient } from "./prom-client.ts";
import { redact, type Status } from "./status.ts";
import { addUploadSeries } from "./upload-series.ts";

const INSTANCE_STATES = ["launching", "booting", "ready", "draining", "stopped", "terminating"];
const STEP_STATES = ["waiting", "running", "done", "failed"] as const;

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
  const prom = promClient();
  const registry = new prom.Registry();
  const gauge = (name: string, help: string, samples: [Labels, number][]): void => {
    const metric = new prom.Gauge({
      name: `drover_${name}`,
      help,
      labelNames: Object.keys(samples[0]?.[0] ?? {}),
      registers: samples.length > 0 ? [registry] : [],
    });
    for (const [labels, value] of samples) metric.set(labels, value);
  };
  const each =
    <T>(items: readonly T[], labels: (item: T) => Labels) =>
    (name: string, help: string, value: (item: T) => number | boolean): void =>
      gauge(
        name,
        help,
        items.map((item) => [labels(item), Number(value(item))]),
      );

  gauge("build_info", "The version of Drover.", [[{ version }, 1]]);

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
  byMachine("machine_up", "0 while the machine is benched.", ({ reason }) => reason === undefined);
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
  return registry;
}

function machineLabels({ uri, pool = "" }: Status["machines"][number]): Labels {
  return { machine: redact(uri), pool };
}

function stepsIn(state: (typeof STEP_STATES)[number], { steps }: GraphStatus): number {
  if (state !== "waiting") return steps[state];
  return Math.max(0, steps.total - steps.running - steps.done - steps.failed);
}
