import { type StorePath, storeDirOf } from "../nix/index.ts";
import {
  type BuilderEntry,
  type BuildSubscriber,
  type Client,
  type HeldOutputs,
  SlotWantedError,
  storeKey,
  touches,
} from "../scheduler/index.ts";
import { newProbePath, SessionScope } from "../stores/index.ts";
import { type Comparison, compareOutputs, differs, narHashOf } from "./compare-outputs.ts";
import { deleteOnBuilder } from "./delete-paths.ts";
import type { KeptResults } from "./kept-results.ts";
import type { RebuildDeps } from "./rebuild-deps.ts";
import { Inconclusive, UnsuitableMachine } from "./report.ts";
import type { SecondCopies, SecondCopy } from "./second-copies.ts";
import type { Subject } from "./subject.ts";

/** After this long, a sample leaves its turn to another machine or another sample. */
const MAX_SAMPLE_WAIT_MS = 10_000;
const IN_USE = "another build is using the outputs there";

export interface RebuildRun {
  readonly deps: RebuildDeps;
  readonly client: Client;
  readonly copies: SecondCopies;
  readonly keptResults: KeptResults;
  readonly subject: Subject;
  readonly sampled: boolean;
  readonly subscriber: BuildSubscriber | undefined;
  readonly signal: AbortSignal;
}

/** An ordinary build needed the machine. The same rebuild may succeed later. */
export class Preempted extends UnsuitableMachine {}

/** A sample has found no idle slot there, and has not started. */
export class StayedBusy extends Preempted {}

/**
 * Builds the subject on one machine, compares, and deletes the second copy. No ordinary build can
 * start there with those paths in the meantime: one that wants to cancels the rebuild.
 */
export async function rebuildOn(entry: BuilderEntry, run: RebuildRun): Promise<Comparison> {
  const { deps, copies, subject } = run;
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
  const signal = AbortSignal.any([run.signal, controller.signal]);
  try {
    return await buildAndDelete(entry, copy, { ...run, signal });
  } catch (error) {
    throw signal.aborted ? signal.reason : error;
  } finally {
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
  } catch (error) {
    scope.close();
    await copies.forget(copy);
    throw error;
  }
  const result = await build(entry, scope, run).catch((error: Error) => error);
  scope.close();
  const problem = await copies.delete(copy);
  if (result instanceof Error) throw result;
  if (!problem) return result;
  if (result.outputs.some(differs)) return { ...result, warnings: [...result.warnings, problem] };
  await copies.forget(copy);
  return result;
}

function isInUse(entry: BuilderEntry, paths: StorePath[], { scheduler }: RebuildDeps): boolean {
  const aliases = scheduler.machines
    .entries()
    .filter(({ machine }) => storeKey(machine) === storeKey(entry.machine))
    .map(({ machine }) => machine.uri);
  return [...scheduler.tasks].some(
    ({ span, spec }) =>
      aliases.includes(span.machine ?? "") && paths.some((path) => touches(spec, path)),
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
  const receive = async (built: HeldOutputs, taskSignal: AbortSignal): Promise<void> => {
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
    machineSet: deps.machineSet(),
    only: entry.machine.uri,
    background: run.sampled,
    inputs: subject.source,
    outputs: { receive },
    scope,
    forbiddenStore: deps.hostStore(),
  };
  signal.throwIfAborted();
  const task = scheduler.submit(subject.spec, context, { unrecorded: true });
  task.follow(signal, run.subscriber).catch(() => {});
  const timer = scheduler.clock.after(MAX_SAMPLE_WAIT_MS, () => {
    if (run.sampled && task.state.phase === "queue") task.cancel(new StayedBusy("it is busy"));
  });
  // The copy can be deleted only after the task has let go of it.
  const { result, message } = await task.outcome;
  timer.cancel();
  if (task.signal.reason instanceof StayedBusy) throw task.signal.reason;
  if (task.signal.reason instanceof SlotWantedError)
    throw new Preempted(task.signal.reason.message);
  if (comparison) return comparison;
  if (result === "failed" || result === "timed-out")
    throw new Inconclusive(`the rebuild ${message}`);
  throw new UnsuitableMachine(problem?.message ?? `the rebuild ${message}`);
}
