import type { EventEmitter } from "node:events";
import type { BuildResult } from "../../nix/index.ts";
import { type Dispatcher, type Grant, StrandedError } from "../dispatcher.ts";
import type { SchedulerEvents } from "../events.ts";
import type { FarmRoster, FarmSeat } from "../farm/farm.ts";
import { printable } from "../printable.ts";
import type { Entry } from "../queue/queue.ts";
import { isOpen, kindOf } from "../queue/seat.ts";
import type { Job } from "../request.ts";
import { attempt } from "./attempt.ts";
import { faultInError } from "./blame.ts";
import type { Build } from "./build.ts";

/** Machines that answer a probe and then fail to connect could otherwise pass a build around for ever. */
const MAX_UNREACHABLE = 100;

export interface Context {
  readonly dispatcher: Dispatcher;
  readonly events: EventEmitter<SchedulerEvents>;
  readonly maxAttempts: number;
}

/** Sends a build to one machine after another until one gives a verdict on the derivation itself. */
export async function buildSomewhere(build: Build, job: Job, context: Context): Promise<BuildResult> {
  const { drvPath, signal } = build.request;
  const refusals = new Map<string, string>();
  const faults: string[] = [];
  const suspects = new Set<string>();
  for (let unreachable = 0; ; ) {
    const grant = await findSlot(build, refusals, suspects, context);
    const { builder } = grant.seat;
    try {
      build.enter("upload", builder.uri);
      build.attempts++;
      for (const { path } of build.heaviest) builder.hint(path, true);
      const result = await attempt(build, job, grant);
      builder.acquit();
      return result;
    } catch (error) {
      const fault = signal.aborted ? undefined : faultInError(error, builder.uri);
      if (!fault) throw error;
      if (fault.benches) builder.bench(fault);
      else refusals.set(kindOf(grant.seat), fault.message);
      if (fault.kind === "unreachable") unreachable++;
      else if (fault.benches && grant.seat.pool === undefined) suspects.add(builder.uri);
      faults.push(`\n  ${builder.uri}: ${fault.message}`);
      if (build.attempts - unreachable >= context.maxAttempts || unreachable >= MAX_UNREACHABLE) {
        throw new Error(`giving up after ${build.attempts} attempts:${faults.join("")}`);
      }
      build.enter("queue");
      build.narrator.warn(
        `'${builder.uri}' could not build '${drvPath}': ${fault.message}; looking for a machine to retry on`,
      );
      context.events.emit("retried", {
        drvPath,
        machine: builder.uri,
        cause: fault.kind,
        reason: printable(fault.message),
      });
    } finally {
      grant.leave();
    }
  }
}

/** `suspects` have broken this build off before. It goes back to one only if nothing else is left. */
async function findSlot(
  build: Build,
  refusals: ReadonlyMap<string, string>,
  suspects: ReadonlySet<string>,
  { dispatcher }: Context,
): Promise<Grant> {
  const { drvPath, roster, lastResort, needs, client, signal } = build.request;
  const entryFor = (candidates: FarmRoster, shunned: Iterable<string> = []): Entry<FarmSeat> => {
    return { roster: candidates, needs, client, avoid: [...refusals.keys(), ...shunned], inputs: build.heaviest };
  };
  const wait = (entry: Entry<FarmSeat>): Promise<Grant | undefined> =>
    dispatcher
      .acquire(entry, build.attempts > 0 ? "front" : "back", signal, () => announceWait(build, dispatcher, entry))
      .catch((error) => (error instanceof StrandedError ? undefined : Promise.reject(error)));

  const elsewhere = entryFor(roster, suspects);
  const hasChoice = suspects.size > 0 && dispatcher.queue.groupFor(elsewhere).seats.some(isOpen);
  const grant = (hasChoice && (await wait(elsewhere))) || (await wait(entryFor(roster)));
  if (grant) return grant;
  const reasons = dispatcher.explain(roster, needs, refusals);
  if (lastResort) build.narrator.warn(`building '${drvPath}' locally, because ${reasons}`);
  return (lastResort && (await wait(entryFor(lastResort())))) ?? Promise.reject(new Error(reasons));
}

function announceWait({ narrator }: Build, dispatcher: Dispatcher, entry: Entry<FarmSeat>): void {
  const { seats } = dispatcher.queue.groupFor(entry);
  const pool = dispatcher.poolsFor(entry).find(({ problem }) => !problem);
  if (dispatcher.leases.away) narrator.waiting("the database", "long");
  else if (seats.some(isOpen)) narrator.waiting("a free slot", "short");
  else if (pool) narrator.waiting(`a machine of pool '${pool.name}' to boot`, "long");
  else if (seats.some(({ slots }) => slots.drained)) narrator.waiting("a drained machine to be resumed", "long");
  else narrator.waiting("a machine to answer", "short");
}
