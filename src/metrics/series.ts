import type { EventEmitter } from "node:events";
import type { Counter, Registry } from "prom-client";
import type { ProvisionerEvents } from "../provisioner/index.ts";
import type { SchedulerEvents } from "../scheduler/index.ts";
import { seriesIn } from "./prom-client.ts";

// Every value of a label is listed, so that each series starts at zero and its first increase is
// seen.
type ZeroCounts<T extends string> = Record<T, 0>;
type Finished = SchedulerEvents["finished"][0];

const RESULTS: ZeroCounts<Finished["result"]> = {
  built: 0,
  failed: 0,
  "timed-out": 0,
  cancelled: 0,
  error: 0,
};
const CAUSES: ZeroCounts<SchedulerEvents["retried"][0]["cause"]> = {
  unreachable: 0,
  lost: 0,
  stalled: 0,
  corrupt: 0,
  "disk-full": 0,
  refused: 0,
  locked: 0,
};
const VERDICTS: ZeroCounts<SchedulerEvents["rebuilt"][0]["verdict"]> = {
  same: 0,
  different: 0,
  inconclusive: 0,
};
const ERROR_CLASSES: ZeroCounts<NonNullable<ProvisionerEvents["failure"][0]["kind"]>> = {
  capacity: 0,
  "subnet-full": 0,
  quota: 0,
  throttled: 0,
  unknown: 0,
  auth: 0,
  config: 0,
  "not-found": 0,
  "wrong-state": 0,
  "spent-token": 0,
};
const PHASE_BUCKETS = [0.01, 0.05, 0.25, 1, 5, 15, 60, 300, 900, 3600, 14_400];
const BOOT_BUCKETS = [5, 15, 30, 45, 60, 90, 120, 180, 300, 600];

function startAtZero(counter: Counter, counts: object): void {
  for (const value of Object.keys(counts)) counter.labels(value).inc(0);
}

/** Counters and histograms of builds. */
export function countBuilds(registry: Registry, events: EventEmitter<SchedulerEvents>): void {
  const { counter, histogram } = seriesIn(registry);
  const builds = counter("builds", "Finished builds.", "result");
  const byClient = counter("client_builds", "Finished builds of each client.", "client");
  const slotTime = counter("client_slot_seconds", "Slot time of finished builds.", "client");
  const waitTime = counter("client_wait_seconds", "Waits of finished builds for slots.", "client");
  const retries = counter("retries", "Attempts that a machine's fault ended.", "cause");
  const copied = counter("copied_bytes", "NAR bytes copied for finished builds.", "direction");
  const spared = counter("spared_bytes", "NAR bytes of inputs that did not have to be sent.");
  const saved = counter("saved_bytes", "Copied bytes that compression and deltas have saved.");
  const rebuilds = counter("rebuilds", "Verdicts of rebuilds.", "verdict");
  const phases = {
    queue: histogram("queue_duration_seconds", "Waits for a slot.", PHASE_BUCKETS),
    upload: histogram("upload_duration_seconds", "Connecting, and sending inputs.", PHASE_BUCKETS),
    build: histogram("build_duration_seconds", "Running the builder.", PHASE_BUCKETS),
    download: histogram("download_duration_seconds", "Fetching outputs.", PHASE_BUCKETS),
  };
  startAtZero(builds, RESULTS);
  for (const each of [byClient, slotTime, waitTime]) startAtZero(each, { local: 0 });
  startAtZero(retries, CAUSES);
  startAtZero(copied, { upload: 0, download: 0 });
  startAtZero(rebuilds, VERDICTS);

  events.on("rebuilt", ({ verdict }) => rebuilds.inc({ verdict }));
  events.on("retried", ({ cause }) => retries.inc({ cause }));
  events.on("finished", ({ result, client, spans, bytes }) => {
    builds.inc({ result });
    byClient.inc({ client });
    copied.inc({ direction: "upload" }, bytes.uploaded);
    copied.inc({ direction: "download" }, bytes.downloaded);
    spared.inc(bytes.spared);
    saved.inc(bytes.saved);
    for (const { phase, start, end = start } of spans) {
      const seconds = Math.max(0, end - start) / 1000;
      phases[phase].observe(seconds);
      if (phase !== "download") (phase === "queue" ? waitTime : slotTime).inc({ client }, seconds);
    }
  });
}

/**
 * Counters and histograms of instances. Returns a function that keeps their series in step with the
 * pools there are.
 */
export function countInstances(
  registry: Registry,
  events: EventEmitter<ProvisionerEvents>,
): (pools: readonly string[]) => void {
  const { counter, histogram } = seriesIn(registry);
  const errors = counter("ec2_errors", "Failed calls to EC2.", "class");
  const billed = counter("instance_seconds", "Time that instances have been running.", "pool");
  const help = "From the launch or start of an instance until it is ready.";
  const boots = histogram("instance_boot_duration_seconds", help, BOOT_BUCKETS, "pool");
  startAtZero(errors, ERROR_CLASSES);
  const known = new Set<string>();
  const addPool = (pool: string): string => {
    if (!known.has(pool)) boots.zero({ pool });
    billed.inc({ pool }, 0);
    known.add(pool);
    return pool;
  };

  events.on("failure", ({ kind }) => kind && errors.inc({ class: kind }));
  events.on("billed", ({ pool, seconds }) => billed.inc({ pool: addPool(pool) }, seconds));
  events.on("booted", ({ pool, seconds }) => boots.observe({ pool: addPool(pool) }, seconds));
  return (pools) => {
    for (const pool of pools) addPool(pool);
    for (const pool of known)
      if (!pools.includes(pool) && known.delete(pool))
        for (const metric of [billed, boots]) metric.remove({ pool });
  };
}
