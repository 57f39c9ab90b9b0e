import type { Registry } from "prom-client";
import type { GraphStatus } from "../graph/index.ts";
import { promClient } from "./prom-client.ts";
import { redact, type Status } from "./status.ts";
import { addUploadSeries } from "./upload-series.ts";

const INSTANCE_STATES = ["launching", "booting", "ready", "draining", "stopped", "terminating"];
const STEP_STATES = ["waiting", "running", "done", "failed"] as const;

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

  const byMachine = each(machines, ({ uri, pool = "" }) => ({ machine: redact(uri), pool }));
  byMachine("machine_slots", "How many builds the machine may run.", ({ slots }) => slots);
  byMachine("machine_load", "How many builds the machine is running.", ({ load }) => load);
  byMachine("machine_up", "0 while the machine is benched.", ({ reason }) => reason === undefined);
  byMachine(
    "machine_drained",
    "1 while the machine is drained, or leaving its pool.",
    ({ state }) => state === "drained" || state === "leaving",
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

function stepsIn(state: (typeof STEP_STATES)[number], { steps }: GraphStatus): number {
  if (state !== "waiting") return steps[state];
  return Math.max(0, steps.total - steps.running - steps.done - steps.failed);
}
