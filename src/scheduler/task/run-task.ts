import type { EventEmitter } from "node:events";
import type { BuildResult } from "../../nix/index.ts";
import type { BuilderEntry, BuilderSet } from "../builders/machine-registry.ts";
import type { SchedulerEvents } from "../events.ts";
import { faultInError } from "../executor/machine-faults.ts";
import { attempt } from "../executor/with-session.ts";
import { listReasons, printable } from "../printable.ts";
import {
  type Applicant,
  type Dispatcher,
  NoMachineLeftError,
  type SlotGrant,
  type WaitReason,
} from "../queue/dispatcher.ts";
import { freeSlots, isOpen, kindOf } from "../queue/machine-entry.ts";
import type { Settings } from "../settings.ts";
import type { Job } from "./build-spec.ts";
import type { Build } from "./build-task.ts";

/** A machine that answers probes and then fails to connect could otherwise keep a build going round for ever. */
const MAX_UNREACHABLE_PER_MACHINE = 10;
const MAX_PROBES_AHEAD = 32;

export interface Context {
  readonly dispatcher: Dispatcher;
  readonly events: EventEmitter<SchedulerEvents>;
  readonly settings: Settings;
}

/** The machines that have failed one build. */
interface Setbacks {
  /** Machines and pools that it never goes back to, with their reasons. */
  readonly refusals: Map<string, string>;
  /** Machines that broke it off. It goes back to one only if nothing else is left. */
  readonly suspects: Set<string>;
}

/** Sends a build to one machine after another until one gives a verdict on the derivation itself. */
export async function buildSomewhere(
  build: Build,
  job: Job,
  context: Context,
): Promise<BuildResult> {
  const { drvPath, signal } = build.request;
  const { stallMs, maxAttempts } = context.settings;
  const setbacks: Setbacks = { refusals: new Map(), suspects: new Set() };
  const unreachable = new Map<string, number>();
  const faults: string[] = [];
  for (;;) {
    const grant = await findSlot(build, setbacks, context);
    const { seat } = grant;
    const { builder } = seat;
    try {
      build.enter("upload", builder.uri);
      build.attempts++;
      for (const { path } of build.heaviest) builder.hint(path, true);
      const canMove = (): boolean => hasAlternative(seat, otherSeats(build, setbacks, context));
      const result = await attempt(build, job, grant, { stallMs, canMove });
      builder.resetFailures();
      return result;
    } catch (error) {
      const fault = signal.aborted ? undefined : faultInError(error, builder.uri);
      if (!fault) throw error;
      if (fault.benches) builder.bench(fault);
      if (fault.kind === "unreachable") {
        const times = (unreachable.get(builder.uri) ?? 0) + 1;
        unreachable.set(builder.uri, times);
        if (times >= MAX_UNREACHABLE_PER_MACHINE)
          setbacks.refusals.set(kindOf(seat), fault.message);
        probeAhead(otherSeats(build, setbacks, context), unreachable.size);
      } else if (fault.kind === "locked") setbacks.suspects.add(builder.uri);
      else {
        if (!fault.benches) setbacks.refusals.set(kindOf(seat), fault.message);
        else if (seat.pool === undefined) setbacks.suspects.add(builder.uri);
        faults.push(`${builder.uri}: ${fault.message}`);
        if (faults.length >= maxAttempts)
          throw new Error(`giving up after ${faults.length} attempts:${listReasons(faults)}`);
      }
      build.enter("queue");
      build.progress.warn(
        `'${builder.uri}' could not build '${drvPath}': ${fault.message}; looking for a machine to retry on`,
      );
      const reason = printable(fault.message);
      context.events.emit("retried", { drvPath, machine: builder.uri, cause: fault.kind, reason });
    } finally {
      grant.leave();
    }
  }
}

/** The machines that fit and have not failed this build. */
function otherSeats(
  { request }: Build,
  { refusals, suspects }: Setbacks,
  { dispatcher }: Context,
): readonly BuilderEntry[] {
  return dispatcher.queue.groupFor({ ...request, avoid: [...refusals.keys(), ...suspects] })
    .entries;
}

/** A pool does not grow for a build that shuns one of its machines, so there the other slot has to be free already. */
function hasAlternative({ machine, pool }: BuilderEntry, others: readonly BuilderEntry[]): boolean {
  return others.some(
    (seat) => seat.machine.uri !== machine.uri && (pool ? freeSlots(seat) > 0 : isOpen(seat)),
  );
}

/** Once several machines have been unreachable, the next ones are tried side by side, so that their timeouts overlap. */
function probeAhead(entries: readonly BuilderEntry[], failures: number): void {
  if (failures < 2) return;
  const untried = entries.filter(({ builder }) => !builder.tried).slice(0, MAX_PROBES_AHEAD);
  for (const { builder } of untried) void builder.probe();
}

async function findSlot(build: Build, setbacks: Setbacks, context: Context): Promise<SlotGrant> {
  const { drvPath, machineSet, lastResort, needs, client, promised, signal } = build.request;
  const { refusals, suspects } = setbacks;
  const { dispatcher } = context;
  const named = build.attempts === 0 ? promised?.machine.uri : undefined;
  const wait = (
    candidates: BuilderSet,
    shunned: Iterable<string>,
    hasFallback: boolean,
  ): Promise<SlotGrant | undefined> => {
    const avoid = [...refusals.keys(), ...shunned];
    const entry = {
      machineSet: candidates,
      needs,
      client,
      avoid,
      inputs: build.heaviest,
      named,
      hasFallback,
    };
    return dispatcher
      .acquire(entry, build.attempts > 0 ? "front" : "back", signal, (why) =>
        announceWait(build, dispatcher, entry, why),
      )
      .catch((error) => (error instanceof NoMachineLeftError ? undefined : Promise.reject(error)));
  };

  const hasChoice = suspects.size > 0 && otherSeats(build, setbacks, context).some(isOpen);
  const grant =
    (hasChoice && (await wait(machineSet, suspects, true))) ||
    (await wait(machineSet, [], lastResort !== undefined));
  if (grant) return grant;
  const reasons = dispatcher.explain(machineSet, needs, refusals);
  if (lastResort) build.progress.warn(`building '${drvPath}' locally, because ${reasons}`);
  return (
    (lastResort && (await wait(lastResort(), [], false))) ?? Promise.reject(new Error(reasons))
  );
}

function announceWait(
  { progress }: Build,
  dispatcher: Dispatcher,
  entry: Applicant,
  reason: WaitReason,
): void {
  const { entries } = dispatcher.queue.groupFor(entry);
  const pool = dispatcher.poolsFor(entry).find(({ problem }) => !problem);
  const graceSeconds = dispatcher.reconnectGraceMs() / 1000;
  if (reason === "reconnect")
    progress.waiting(
      `a machine to come back, for up to ${graceSeconds} s (reconnectGrace)`,
      "long",
    );
  else if (dispatcher.leases.away) progress.waiting("the database", "long");
  else if (entries.some(isOpen)) progress.waiting("a free slot", "short");
  else if (pool) progress.waiting(`a machine of pool '${pool.name}' to boot`, "long");
  else if (entries.some(({ slots }) => slots.drained))
    progress.waiting("a drained machine to be resumed", "long");
  else progress.waiting("a machine to answer", "short");
}
