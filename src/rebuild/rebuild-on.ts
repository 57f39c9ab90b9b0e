import { type StorePath, storeDirOf } from "../nix/index.ts";
import {
  type BuilderEntry,
  type BuiltOutputs,
  type Client,
  newProbePath,
  SessionScope,
} from "../scheduler/index.ts";
import { type Comparison, compareOutputs, differs, narHashOf } from "./compare-outputs.ts";
import { deleteOnBuilder } from "./delete-paths.ts";
import type { KeptResults } from "./kept-results.ts";
import { isIdle, isWanted } from "./machine-choice.ts";
import type { RebuildDeps } from "./rebuild-deps.ts";
import { Inconclusive, UnsuitableMachine } from "./report.ts";
import { type SecondCopies, type SecondCopy, storeKey, touches } from "./second-copies.ts";
import type { Subject } from "./subject.ts";

const CHECK_MS = 250;
const IN_USE = "another build is using the outputs there";

/** The queue tells lists of machines apart by number, and the registry's are not negative. */
let nextSetId = -1;

export interface RebuildRun {
  readonly deps: RebuildDeps;
  readonly client: Client;
  readonly copies: SecondCopies;
  readonly keptResults: KeptResults;
  readonly subject: Subject;
  readonly sampled: boolean;
  readonly signal: AbortSignal;
}

/** An ordinary build needed the machine. The same rebuild may succeed later. */
export class Preempted extends UnsuitableMachine {}

/**
 * Builds the subject on one machine, compares, and deletes the second copy. No ordinary build can
 * start there with those paths in the meantime: one that wants to cancels the rebuild.
 */
export async function rebuildOn(entry: BuilderEntry, run: RebuildRun): Promise<Comparison> {
  const { deps, copies, subject, sampled } = run;
  const { scheduler } = deps;
  const paths = [...subject.outputs.values()].map(({ path }) => path);
  if (isInUse(entry, paths, deps)) throw new Preempted(IN_USE);

  const controller = new AbortController();
  let over = (): void => {};
  const ended = new Promise<void>((resolve) => {
    over = resolve;
  });
  const copy = copies.claim(entry.machine, paths, () => {
    controller.abort(new Preempted(IN_USE));
    return ended;
  });
  if (!copy) throw new Preempted("another rebuild has a copy of the outputs there");
  const timer = scheduler.settings.clock.every(CHECK_MS, () => {
    if (deps.hasPeers()) controller.abort(new Inconclusive("another scheduler has started"));
    if (sampled && isWanted(entry, scheduler))
      controller.abort(new Preempted("other builds needed its slot"));
  });
  const signal = AbortSignal.any([run.signal, controller.signal]);
  try {
    return await buildAndDelete(entry, copy, { ...run, signal });
  } catch (error) {
    throw signal.aborted ? signal.reason : error;
  } finally {
    timer.cancel();
    copy.preempt = undefined;
    over();
  }
}

async function buildAndDelete(
  entry: BuilderEntry,
  copy: SecondCopy,
  run: RebuildRun,
): Promise<Comparison> {
  const { deps, copies } = run;
  const scope = new SessionScope(deps.nix);
  try {
    await checkMachine(entry, scope, run);
    await copies.persist(copy);
    if (run.sampled && !isIdle(entry, deps.scheduler)) throw new Preempted("it is no longer idle");
  } catch (error) {
    scope.close();
    await copies.forget(copy);
    throw error;
  }
  const result = await build(entry, scope, run).catch((error: Error) => error);
  scope.close();
  const problem = await copies.delete(copy, entry);
  if (result instanceof Error) throw result;
  if (!problem) return result;
  if (result.outputs.some(differs)) return { ...result, warnings: [...result.warnings, problem] };
  await copies.forget(copy);
  return result;
}

function isInUse(entry: BuilderEntry, paths: StorePath[], { scheduler }: RebuildDeps): boolean {
  const aliases = scheduler.registry
    .entries()
    .filter(({ machine }) => storeKey(machine) === storeKey(entry.machine))
    .map(({ machine }) => machine.uri);
  return [...scheduler.tasks].some(
    ({ span, spec }) => aliases.includes(span.machine ?? "") && touches(spec, paths),
  );
}

/** Throws `UnsuitableMachine` unless a rebuild there would mean something and can be undone. */
async function checkMachine(
  entry: BuilderEntry,
  scope: SessionScope,
  run: RebuildRun,
): Promise<void> {
  const { deps, subject, signal } = run;
  const access = entry.builder.accessFor(scope);
  const outputs = [...subject.outputs.values()].map(({ path }) => path);
  try {
    const held = await access.sessions.use(signal, ({ store }) => store.pin(outputs));
    if (held.size > 0) throw new Error("it already has the outputs");
    await checkInputs(entry, scope, run);
    if ((await access.nixConfig())?.["post-build-hook"])
      throw new Error("its post-build-hook might publish the second copy");
    const madeUp = newProbePath(storeDirOf(subject.spec.drvPath));
    await deleteOnBuilder(entry, [madeUp], deps.nix, signal).catch(({ message }: Error) => {
      throw new Error(`a second copy could not be deleted there: ${message}`);
    });
  } catch (error) {
    throw new UnsuitableMachine((error as Error).message);
  }
}

/** A builder uses its own copy of an input, which may come from another build than ours. */
async function checkInputs(
  { builder }: BuilderEntry,
  scope: SessionScope,
  { subject, signal }: RebuildRun,
): Promise<void> {
  const ours = new Map(subject.inputs.map((info) => [info.path, narHashOf(info)]));
  const theirs = await builder
    .accessFor(scope)
    .sessions.use(signal, async ({ store }) =>
      store.pathInfos([...(await store.pin([...ours.keys()]))]),
    );
  const other = theirs.find((info) => narHashOf(info) !== ours.get(info.path));
  if (other) throw new UnsuitableMachine(`its copy of the input ${other.path} differs from ours`);
}

async function build(
  entry: BuilderEntry,
  scope: SessionScope,
  run: RebuildRun,
): Promise<Comparison> {
  const { deps, client, subject, keptResults, signal } = run;
  const { scheduler } = deps;
  let comparison: Comparison | undefined;
  let problem: Error | undefined;
  const receive = async (built: BuiltOutputs, taskSignal: AbortSignal): Promise<void> => {
    try {
      if (built.status === "Substituted")
        throw new UnsuitableMachine("it substituted the outputs. Reach it by ssh-ng://");
      if (built.status !== "Built")
        throw new UnsuitableMachine(`it built nothing, and answered ${built.status}`);
      // It may have got an input from elsewhere since the first check.
      await checkInputs(entry, scope, run);
      comparison = await compareOutputs(subject, built, keptResults, taskSignal);
    } catch (error) {
      problem = error as Error;
    }
  };
  const context = {
    client,
    machineSet: { id: nextSetId--, entries: [entry], problems: [], warnings: [] },
    inputs: subject.source,
    outputs: { receive },
    scope,
    forbiddenStore: deps.hostStore(),
    isRebuild: true,
  };
  signal.throwIfAborted();
  const reservation = run.sampled
    ? scheduler.reserve(context, subject.spec.needs, entry)
    : undefined;
  const task = scheduler.submit(subject.spec, context, { reservation });
  const cancel = (): void => task.cancel(signal.reason);
  signal.addEventListener("abort", cancel);
  const { result, message } = await task.outcome;
  signal.removeEventListener("abort", cancel);
  for (const { path } of subject.outputs.values())
    scheduler.paths.note(path, entry.machine.uri, false);
  if (comparison) return comparison;
  if (result === "failed" || result === "timed-out")
    throw new Inconclusive(`the rebuild ${message}`);
  throw new UnsuitableMachine(problem?.message ?? `the rebuild ${message}`);
}
