import type { EventEmitter } from "node:events";
import type { BuildResult } from "../../nix/index.ts";
import type { PathLocations, Quarantine } from "../../stores/index.ts";
import type { MachineFault } from "../builders/fault.ts";
import type { BuilderEntry } from "../builders/machine-registry.ts";
import type { RunningBuilds } from "../detached/running-builds.ts";
import type { SchedulerEvents } from "../events.ts";
import type { Attempt, BuildExecutor } from "../executor/attempt.ts";
import { faultInError, wasKilled } from "../executor/machine-faults.ts";
import type { KilledBuilds } from "../load/killed-builds.ts";
import type { LoadSampler } from "../load/load-sampler.ts";
import { listReasons, printable } from "../printable.ts";
import type { Dispatcher, SlotGrant } from "../queue/dispatcher.ts";
import { freeSlots, poolOrUri, takesBuilds } from "../queue/machine-entry.ts";
import type { Settings } from "../settings.ts";
import type { HeldOutputs } from "./build-context.ts";
import type { BuildTask } from "./build-task.ts";
import { deliverOutputs } from "./deliver-outputs.ts";
import { SlotFinder } from "./slot-finder.ts";

/** A machine that answers probes and then fails to connect could keep a build going for ever. */
const MAX_UNREACHABLE_PER_MACHINE = 10;
const MAX_PROBES_AHEAD = 32;
const KILLED = "the build was killed, probably for lack of memory";

export interface TaskDeps {
  readonly dispatcher: Dispatcher;
  readonly execute: BuildExecutor<Attempt>;
  readonly locations: PathLocations;
  readonly quarantine: Quarantine;
  readonly events: EventEmitter<SchedulerEvents>;
  readonly settings: Settings;
  readonly killedBuilds: KilledBuilds;
  readonly sampler: LoadSampler;
  readonly running: RunningBuilds;
  /** The first attempt, if an earlier scheduler has begun it. */
  readonly adopted?: { readonly grant: SlotGrant; readonly execute: BuildExecutor<Attempt> };
  /** Called once the sink has the outputs. */
  readonly onSaved?: (outputs: HeldOutputs) => Promise<void>;
  /** All tasks in flight for the same derivation, this one included. */
  sameDerivation(): Iterable<BuildTask>;
}

/**
 * Sends a task to one machine after another, until one gives a verdict on the derivation. A build
 * that seems to have run out of memory gets a second verdict, from the largest other machine.
 */
export async function runTask(task: BuildTask, deps: TaskDeps): Promise<BuildResult> {
  const { settings, killedBuilds, sampler } = deps;
  const finder = new SlotFinder(task, deps.dispatcher, settings.reconnectGraceMs);
  const faults = new FaultHistory(finder, settings.maxAttempts);
  finder.kill = killedBuilds.latest(task.spec);
  for (let { adopted } = deps; ; adopted = undefined) {
    const grant = adopted?.grant ?? (await finder.next());
    const result = await runAttempt(task, grant, faults, deps, adopted?.execute);
    if (!result) continue;
    if (!wasKilled(result) || task.unrecorded) return result;

    const { entry } = grant;
    const retried = faults.recordKill(entry) && finder.canLeave(entry);
    if (retried) announceKill(task, entry.machine.uri);
    deps.events.emit("killed", { drvPath: task.spec.drvPath, machine: entry.machine.uri, retried });
    if (retried) await sampler.measureMemory([entry, ...finder.alternativesTo(entry)]);
    killedBuilds.note(task.spec, entry.machine.uri, entry.condition.memoryBytes);
    finder.kill = killedBuilds.latest(task.spec);
    return (retried && (await retryOnLargest(task, entry, faults, deps))) || result;
  }
}

/** Returns nothing if no other machine is left to give a verdict. */
async function retryOnLargest(
  task: BuildTask,
  killedOn: BuilderEntry,
  faults: FaultHistory,
  deps: TaskDeps,
): Promise<BuildResult | undefined> {
  for (;;) {
    const grant = await faults.finder.nextLargest(killedOn);
    if (!grant) return undefined;
    const result = await runAttempt(task, grant, faults, deps);
    if (!result) continue;
    const machine = grant.entry.machine.uri;
    if (wasKilled(result))
      deps.events.emit("killed", { drvPath: task.spec.drvPath, machine, retried: false });
    return result;
  }
}

/** Gives the slot back. Returns nothing after a fault of the machine, if attempts are left. */
async function runAttempt(
  task: BuildTask,
  grant: SlotGrant,
  faults: FaultHistory,
  deps: TaskDeps,
  resume?: BuildExecutor<Attempt>,
): Promise<BuildResult | undefined> {
  const { settings, locations, quarantine, running, sameDerivation } = deps;
  const holds: (() => unknown)[] = [];
  const { entry } = grant;
  const { builder } = entry;
  try {
    if (!resume) task.beginAttempt(entry.machine.uri, grant.reason);
    for (const { path } of task.largestInputs) locations.note(path, builder.uri, true);
    const canMove = (): boolean => hasAlternative(entry, faults.finder.remaining());
    const shared = { settings, locations, quarantine, running, sameDerivation };
    const holdUntilEnd = (release: () => unknown): unknown => holds.push(release);
    const attempt = { ...shared, task, grant, builder, canMove, holdUntilEnd };
    const { held, ...result } = await (resume ?? deps.execute)(attempt);
    if (held) await deliverOutputs(task, held, grant);
    if (held) await deps.onSaved?.(held);
    builder.resetFailures();
    return result;
  } catch (error) {
    const fault = task.signal.aborted ? undefined : faultInError(error, builder.uri);
    if (!fault) throw error;
    if (fault.takesMachineDown) builder.markDown(fault);
    faults.record(entry, fault);
    announceRetry(task, builder.uri, fault, deps);
    return undefined;
  } finally {
    for (const release of holds) await release();
    grant.finish();
  }
}

/** Counts one task's faults, and decides where it may go next. */
class FaultHistory {
  readonly #unreachable = new Map<string, number>();
  readonly #failedAttempts: string[] = [];

  constructor(
    readonly finder: SlotFinder,
    readonly maxAttempts: number,
  ) {}

  /** Throws if the task has used up its attempts. Only those in which a build began count. */
  record(entry: BuilderEntry, fault: MachineFault): void {
    const { refusals, suspects } = this.finder;
    const { uri } = entry.machine;
    if (fault.kind === "unreachable") this.#recordUnreachable(entry, fault);
    else if (fault.kind === "locked") suspects.add(uri);
    else {
      if (fault.kind === "refused") refusals.set(poolOrUri(entry), fault.message);
      else if (entry.pool === undefined) suspects.add(uri);
      const count = this.#failedAttempts.push(`${uri}: ${fault.message}`);
      if (count < this.maxAttempts) return;
      throw new Error(`giving up after ${count} attempts:${listReasons(this.#failedAttempts)}`);
    }
  }

  /** Says whether the task has an attempt left. */
  recordKill({ machine }: BuilderEntry): boolean {
    return this.#failedAttempts.push(`${machine.uri}: ${KILLED}`) < this.maxAttempts;
  }

  #recordUnreachable(entry: BuilderEntry, { message }: MachineFault): void {
    const times = (this.#unreachable.get(entry.machine.uri) ?? 0) + 1;
    this.#unreachable.set(entry.machine.uri, times);
    if (times >= MAX_UNREACHABLE_PER_MACHINE) this.finder.refusals.set(poolOrUri(entry), message);
    if (this.#unreachable.size < 2) return;
    // More may be down, so the next ones are tried side by side, and their timeouts overlap.
    const untried = this.finder.remaining().filter(({ builder }) => !builder.tried);
    for (const { builder } of untried.slice(0, MAX_PROBES_AHEAD)) void builder.probe();
  }
}

/** A pool does not grow for a build that shuns one of its machines, so a slot must be free now. */
function hasAlternative({ machine, pool }: BuilderEntry, others: readonly BuilderEntry[]): boolean {
  return others.some(
    (other) =>
      other.machine.uri !== machine.uri && (pool ? freeSlots(other) > 0 : takesBuilds(other)),
  );
}

function announceKill(task: BuildTask, machine: string): void {
  task.requeue(KILLED);
  task.progress.warn(
    `'${machine}' could not build '${task.spec.drvPath}': ${KILLED}; ` +
      "trying once more on the largest other machine",
  );
}

function announceRetry(
  task: BuildTask,
  machine: string,
  fault: MachineFault,
  deps: TaskDeps,
): void {
  const { drvPath } = task.spec;
  const reason = printable(fault.message);
  task.requeue(reason);
  task.progress.warn(
    `'${machine}' could not build '${drvPath}': ${reason}; looking for a machine to retry on`,
  );
  deps.events.emit("retried", { drvPath, machine, cause: fault.kind, reason });
}
