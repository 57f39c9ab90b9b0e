import { describeNeeds, mismatchReason, type Needs } from "../machines/index.ts";
import { nameOf, type StorePath, withoutLogTail } from "../nix/index.ts";
import type { BuilderEntry } from "./builders/machine-registry.ts";
import type { Overload, TimedReadings } from "./load/machine-condition.ts";
import type { BuildRecord, Phase } from "./task/build-record.ts";
import type { BuildTask } from "./task/build-task.ts";

const MAX_SHORT_REASON = 200;

// What a scheduler shows of itself. Times are milliseconds since 1970.

export interface MachineStatus {
  readonly uri: string;
  readonly pool: string | undefined;
  readonly systems: readonly string[];
  readonly features: readonly string[];
  readonly speedFactor: number;
  readonly slots: number;
  readonly load: number;
  /** `untried`: no build has needed it yet. `leaving`: on its way out of its pool. */
  readonly state: "up" | "untried" | "benched" | "drained" | "leaving";
  /** Why it is down, and when it is next probed. */
  readonly reason: string | undefined;
  readonly probeAt: number | undefined;
  /** From its latest sample, unless that is old. */
  readonly readings: TimedReadings | undefined;
  /** While there are any, it is used last. */
  readonly overloads: readonly Overload[];
}

/** The part of a build's record that every list shows. */
type Listed = Pick<BuildRecord, "drvPath" | "client" | "machine" | "attempts" | "spans"> & {
  readonly name: string;
};

export interface ActiveBuild extends Listed {
  readonly phase: Phase;
  readonly since: number;
  readonly progress: { readonly done: number; readonly total: number } | undefined;
  /** Whether `drover bump` has put it first. */
  readonly bumped: boolean;
}

export type FinishedBuild = Listed & Pick<BuildRecord, "result" | "message">;

export interface QueueStatus extends Needs {
  queued: number;
  /** Still with Nix, which will offer them again. */
  postponed: number;
  oldestWaitSeconds: number;
}

export interface ClientStatus {
  readonly name: string;
  readonly shares: number;
  queued: number;
  running: number;
}

export interface Snapshot {
  readonly machines: readonly MachineStatus[];
  readonly builds: readonly ActiveBuild[];
  readonly queue: readonly QueueStatus[];
  readonly clients: readonly ClientStatus[];
}

type PostponedKinds = readonly { readonly needs: Needs; readonly count: number }[];

export function snapshotOf(
  entries: readonly BuilderEntry[],
  builds: readonly BuildTask[],
  postponed: PostponedKinds,
  now: number,
  client?: string,
): Snapshot {
  const listed = client ? builds.filter(({ followers }) => followers.has(client)) : builds;
  return {
    machines: distinctEntries(entries).map(machineStatus),
    builds: listed.map((task) => ({ ...activeBuild(task), client: client ?? task.spec.client })),
    queue: queueStatus(builds, postponed, now),
    clients: clientStatus(listed).filter(({ name }) => !client || name === client),
  };
}

/**
 * One entry per URI. Lists that reach a machine with different keys can differ on its health, and
 * the healthiest is shown.
 */
export function distinctEntries(entries: readonly BuilderEntry[], needs?: Needs): BuilderEntry[] {
  const rank = ({ builder, machine }: BuilderEntry): number =>
    (needs && !mismatchReason(machine, needs) ? 3 : 0) +
    (builder.tried ? 1 + Number(builder.up) : 0);
  const best = new Map<string, BuilderEntry>();
  for (const entry of entries) {
    const rival = best.get(entry.machine.uri);
    if (!rival || (rank(entry) - rank(rival) || entry.machine.maxJobs - rival.machine.maxJobs) > 0)
      best.set(entry.machine.uri, entry);
  }
  return [...best.values()];
}

export function machineStatus(entry: BuilderEntry): MachineStatus {
  const { machine, builder, slots, pool, condition } = entry;
  const { uri, systems, speedFactor, maxJobs, supportedFeatures, mandatoryFeatures } = machine;
  const { reason, probeAt } =
    builder.health.state === "down" ? builder.health : { reason: undefined, probeAt: undefined };
  const health = builder.up ? (builder.tried || pool ? "up" : "untried") : "benched";
  const state = slots.leaving ? "leaving" : slots.drained ? "drained" : health;
  const features = [...new Set([...supportedFeatures, ...mandatoryFeatures])];
  return {
    uri,
    pool,
    systems,
    features,
    speedFactor,
    slots: maxJobs,
    load: slots.load,
    state,
    reason,
    probeAt,
    readings: condition.readings,
    overloads: builder.up ? condition.overloads : [],
  };
}

export function finishedBuild(record: BuildRecord): FinishedBuild {
  const { drvPath, client, machine, attempts, spans, result } = record;
  const message = shortReason(record.message);
  return { drvPath, name: buildName(drvPath), client, machine, attempts, spans, result, message };
}

/** An outcome's message for a table that already names the machine and the build. */
export function shortReason(message: string): string {
  const cause = withoutLogTail(message)
    .replace(/^(on '[^']*' )?failed: /, "")
    .replace(/ for '[^']*\.drv'|Cannot build '[^']*'\.\s*/, "");
  const line = cause.replace(/\s+/g, " ");
  return line.length > MAX_SHORT_REASON ? `${line.slice(0, MAX_SHORT_REASON)}…` : line;
}

export function buildName(drvPath: string): string {
  return nameOf(drvPath as StorePath).replace(/\.drv$/, "");
}

function activeBuild({ spec, span, attempts, spans, bytes, bump }: BuildTask): ActiveBuild {
  const { drvPath, client } = spec;
  const { phase, machine, start: since } = span;
  const listed = { drvPath, name: buildName(drvPath), client, machine, attempts, spans };
  return { ...listed, phase, since, progress: bytes.current, bumped: bump > 0 };
}

function queueStatus(
  tasks: readonly BuildTask[],
  postponed: PostponedKinds,
  now: number,
): QueueStatus[] {
  const kinds = new Map<string, QueueStatus>();
  const kindOf = (needs: Needs): QueueStatus => {
    const kind = kinds.get(describeNeeds(needs)) ?? {
      ...needs,
      queued: 0,
      postponed: 0,
      oldestWaitSeconds: 0,
    };
    kinds.set(describeNeeds(needs), kind);
    return kind;
  };
  for (const { spec, span, background } of tasks) {
    if (span.phase !== "queue" || background) continue;
    const kind = kindOf(spec.needs);
    kind.queued++;
    kind.oldestWaitSeconds = Math.max(kind.oldestWaitSeconds, (now - span.start) / 1000);
  }
  for (const { needs, count } of postponed) kindOf(needs).postponed += count;
  return [...kinds.values()];
}

function clientStatus(builds: readonly BuildTask[]): ClientStatus[] {
  const clients = new Map<string, ClientStatus>();
  for (const { context, span } of builds) {
    const { name, shares } = context.client;
    const client = clients.get(name) ?? { name, shares, queued: 0, running: 0 };
    client[span.phase === "queue" ? "queued" : "running"]++;
    clients.set(name, client);
  }
  return [...clients.values()];
}
