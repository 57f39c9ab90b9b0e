import { type Machine, type Needs, parseStoreUri, sshAddress } from "../machines/index.ts";
import type { Status } from "../metrics/index.ts";
import type { StorePath } from "../nix/index.ts";
import {
  CostLedger,
  type CostReport,
  type PoolReport,
  reportCosts,
  startOfDay,
} from "../provisioner/index.ts";
import type { CacheReport } from "../publish/index.ts";
import type { RebuildReport } from "../rebuild/index.ts";
import {
  type BuildDetails,
  type Demand,
  drainKey,
  type Input,
  type WhyReport,
} from "../scheduler/index.ts";
import type {
  ClientUsage,
  HistoryEntry,
  HistoryFilter,
  LogRange,
  LogSlice,
  Pin,
} from "../state/index.ts";
import type { AffectedBuild, CancelRequest } from "./build-control.ts";
import type { Components } from "./components.ts";
import { ownNix } from "./installed-nix.ts";
import type { PinRequest } from "./pins.ts";
import type { AddRequest } from "./uploads.ts";

export interface LogRequest {
  readonly drvPath: string;
  readonly startedAt: number;
  readonly range: LogRange;
}

export interface SchedulerProcess {
  /** Whether a hook has started it. */
  readonly onDemand: boolean;
  /** Where it serves HTTP, as "host:port". It is empty if it serves none. */
  readonly listen: string;
}

/** What commands can ask of a scheduler. */
export interface Requests {
  status(nothing: null): Promise<Status>;
  /** How the scheduler runs. A command that answers for itself has no `scheduler`. */
  process(nothing: null): { scheduler?: SchedulerProcess };
  /** With demand to add to what there is. */
  plan(supposed: readonly Demand[]): PoolReport[];
  /** On the given machines, or else on all that are known. */
  why(build: {
    needs: Needs;
    inputs: readonly Input[];
    machines?: readonly Machine[];
  }): Promise<WhyReport>;
  builds(filter: HistoryFilter): Promise<HistoryEntry[]>;
  /** Graphs that have ended. Each is listed under its first target. */
  graphs(filter: HistoryFilter): Promise<HistoryEntry[]>;
  /** Of the builds that have ended since then. */
  usage(period: { since: number }): Promise<{ since: number; clients: ClientUsage[] }>;
  /** The build of that name or path that is in flight, or else the latest. */
  build(build: string): Promise<{ details?: BuildDetails | undefined }>;
  /** The bytes are in base64. */
  log(request: LogRequest): Promise<{ slice?: Omit<LogSlice, "bytes"> & { bytes: string } }>;
  cancel(request: CancelRequest): Promise<AffectedBuild[]>;
  bump(build: string): Promise<AffectedBuild[]>;
  /** From the start of the UTC day of `since`, which is by default today. */
  costs(period: { since?: number }): Promise<CostReport>;
  /** The DSSE envelope of the path's latest build, if one is stored. */
  provenance(path: StorePath): Promise<{ envelope?: string }>;
  /** With `retry`, uploads that have failed are tried again now. */
  uploads(options: { retry: boolean }): Promise<CacheReport[]>;
  /** Returns the caches that the paths are queued for. */
  addUploads(request: AddRequest): Promise<readonly string[]>;
  pins(nothing: null): Promise<Pin[]>;
  pin(request: PinRequest): Promise<Pin & { caches: string[] }>;
  unpin(name: string): Promise<{ name: string }>;
  /** Returns the URIs that `machine` stands for. */
  drain(change: { machine: string; drained: boolean; force: boolean }): Promise<string[]>;
  /** `gone` is aborted when the command has left. */
  reproduce(drvPath: string, gone?: AbortSignal): Promise<RebuildReport>;
  /** The latest verdicts. */
  rebuilds(limit: number): Promise<RebuildReport[]>;
  /** Whether any scheduler has a build on one of these machines. */
  busy(uris: readonly string[]): boolean;
}

export function requestsOf(components: Components, describe?: () => SchedulerProcess): Requests {
  const { scheduler, backend, recorder } = components;
  return {
    async status() {
      await readMachines(components);
      return components.status(0);
    },

    process: () => ({ scheduler: describe?.() }),

    plan: (supposed) => components.pools(supposed),

    async why({ needs, inputs, machines }) {
      await readMachines(components);
      const entries = machines
        ? scheduler.machines.preview(machines, ownNix())
        : scheduler.machines.entries();
      return scheduler.why(entries, needs, inputs);
    },

    builds: (filter) => recorder.search(filter),

    graphs: (filter) => recorder.search({ ...filter, kind: "graph" }),
    async usage({ since }) {
      await recorder.flush();
      return { since, clients: await backend.history.usageByClient(since) };
    },
    build: async (build) => ({ details: await components.builds.details(build) }),

    async log({ drvPath, startedAt, range }) {
      const slice = await components.logs.slice(drvPath, startedAt, range);
      return { slice: slice && { ...slice, bytes: slice.bytes.toString("base64") } };
    },

    cancel: (request) => components.builds.cancel(request),

    bump: (build) => components.builds.bump(build),

    async costs(period) {
      const now = components.clock.now();
      const since = startOfDay(Math.max(0, Math.min(period.since ?? now, now)));
      await recorder.flush();
      const clients = await backend.history.costsByClient(since);
      const ledger = components.provisioning.ledger ?? (await CostLedger.read(backend.documents));
      return reportCosts(ledger, components.config, clients, { since, now });
    },

    async provenance(path) {
      return { envelope: (await components.provenance.latestEnvelope(path))?.toString() };
    },

    uploads: ({ retry }) => components.uploads.reports(retry),

    addUploads: (request) => components.uploads.add(request),

    pins: () => components.pins.files.all(),

    pin: (request) => components.pins.pin(request),

    unpin: (name) => components.pins.unpin(name).then(() => ({ name })),

    async drain({ machine, drained, force }) {
      const uris = await resolveMachine(components, machine, force);
      for (const uri of uris) await backend.setDrained(uri, drained);
      await components.loadDrains();
      return uris;
    },

    async reproduce(drvPath, gone = new AbortController().signal) {
      return (await components.rebuilds.load()).reproduce(drvPath, gone);
    },

    async rebuilds(limit) {
      const { history } = await components.rebuilds.load();
      await history.settled();
      return history.latest(limit);
    },

    busy: (uris) =>
      uris.some((uri) => components.cluster.slots.usedByPeers(uri)) || scheduler.hasBuildOn(uris),
  };
}

/** Makes the configured machines known, also to a scheduler that has only served hooks. */
export async function readMachines(components: Components): Promise<void> {
  await components.nixSettings.load();
  components.machineSet();
}

/**
 * A machine may be named by its URI, with or without scheme and parameters, by its host, or by its
 * instance id.
 */
async function resolveMachine(
  components: Components,
  name: string,
  force: boolean,
): Promise<string[]> {
  await readMachines(components);
  const entries = components.scheduler.machines.entries();
  const known = [
    ...new Set([
      ...entries.map(({ machine }) => machine.uri),
      ...(await components.backend.drained()),
    ]),
  ];
  const same = known.filter((uri) => drainKey(uri) === drainKey(name));
  if (same.length > 0) return same;
  const aliases = (uri: string): (string | undefined)[] => {
    const bare = uri.replace(/\?.*/s, "");
    const address = entries.find(({ machine }) => machine.uri === uri)?.machine.address;
    return [
      bare,
      bare.replace(/^.*:\/\//, ""),
      bare.replace(/^.*[/@]/, ""),
      address && sshAddress(address)?.host,
    ];
  };
  const matching = known.filter((uri) => aliases(uri).includes(name));
  if (matching.length > 0) return matching;
  if (force) return [spelledOut(name)];
  const hint =
    known.length > 0 ? `These are:\n  ${known.slice(0, 20).join("\n  ")}` : "None is known yet.";
  throw new Error(`no machine is called ${JSON.stringify(name)}. ${hint}`);
}

function spelledOut(name: string): string {
  try {
    return parseStoreUri(name).uri;
  } catch (error) {
    throw new Error(
      `${JSON.stringify(name)} cannot be a machine: expected ${(error as Error).message}`,
    );
  }
}
