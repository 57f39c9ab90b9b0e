import { parseStorePath, type StorePath } from "../nix/index.ts";
import {
  type BuildSubscriber,
  Client,
  printable,
  type SavedOutputs,
  storeKey,
} from "../scheduler/index.ts";
import { type Hold, LocalStore, type LocalStoreAddress } from "../stores/index.ts";
import { type Clock, withRetries } from "../time/index.ts";
import { compareInfos, differs, narHashOf } from "./compare-outputs.ts";
import { deleteOnBuilder } from "./delete-paths.ts";
import { KeptResults } from "./kept-results.ts";
import { otherMachines } from "./machine-choice.ts";
import type { RebuildDeps } from "./rebuild-deps.ts";
import { Preempted, rebuildOn, StayedBusy } from "./rebuild-on.ts";
import { Inconclusive, type RebuildReport, UnsuitableMachine } from "./report.ts";
import { type SampledBuild, Sampler } from "./sampler.ts";
import { SecondCopies, type SecondCopy } from "./second-copies.ts";
import { loadSubject, REBUILD_CLIENT, readRequest, type Subject } from "./subject.ts";
import { VerdictHistory } from "./verdict-history.ts";

const LEFTOVER_RETRY_MS = 60_000;
const DELETE_LIMIT_MS = 5 * 60_000;
/** A long rebuild that keeps being cancelled wastes a machine's time. */
const MAX_TRIES = 3;
const MAX_REASON_CHARS = 2000;
/** A session that was just closed keeps its pins until its process has gone. */
const RETRY_DELETION = { retries: 4, firstMs: 100, longestMs: 1000 };

type Findings = { -readonly [Key in keyof RebuildReport]: RebuildReport[Key] };

interface ReproduceOptions {
  /** Where to look for the derivation. By default, in this host's store and the gateway's. */
  readonly stores?: readonly LocalStoreAddress[];
  readonly subscriber?: BuildSubscriber;
}

/** Owns the rebuilds of one scheduler, both those asked for and those sampled. */
export class Rebuilds {
  readonly history: VerdictHistory;
  readonly #deps: RebuildDeps;
  readonly #clock: Clock;
  readonly #client = new Client(REBUILD_CLIENT);
  readonly #copies: SecondCopies;
  readonly #keptResults: KeptResults;
  readonly #sampler: Sampler;
  /** Aborted, and replaced, when another scheduler appears. */
  #alone = new AbortController();
  #running = 0;

  constructor(deps: RebuildDeps) {
    const { scheduler, directory, quarantine, setProblem } = deps;
    const { clock } = scheduler;
    this.#deps = deps;
    this.#clock = clock;
    this.history = new VerdictHistory(directory);
    this.#keptResults = new KeptResults(directory, clock, () => deps.settings().keepSize);
    this.#copies = new SecondCopies(directory, {
      quarantine,
      setProblem,
      owner: this.#client,
      deleteFromMachine: (copy) => this.#delete(copy),
    });
    this.#sampler = new Sampler({
      clock,
      random: deps.random,
      share: () => deps.settings().share,
      rebuild: (sample) => this.#rebuildSample(sample),
    });
    clock.every(LEFTOVER_RETRY_MS, () => {
      for (const copy of this.#copies.leftovers) void this.#copies.delete(copy);
    });
  }

  get busy(): boolean {
    return this.#running > 0;
  }

  /** Draws lots for a finished build. */
  offer(saved: SavedOutputs): void {
    this.#sampler.offer(saved);
  }

  /** Ends the running rebuilds, since another scheduler knows nothing of their second copies. */
  notePeer(): void {
    if (!this.busy) return;
    this.#alone.abort(new Inconclusive("another scheduler has started"));
    this.#alone = new AbortController();
  }

  /** Throws if no store has that .drv. Any other obstacle is an inconclusive verdict. */
  async reproduce(
    name: string,
    cancelled: AbortSignal,
    options: ReproduceOptions = {},
  ): Promise<RebuildReport> {
    const drvPath = parseStorePath(name);
    if (!drvPath.endsWith(".drv"))
      throw new Error(
        `${drvPath} is not a derivation. "nix-store --query --deriver" names its .drv`,
      );
    const signal = AbortSignal.any([cancelled, this.#deps.stopping]);
    const findings = this.#begin(drvPath, false);
    try {
      const failure = await this.#reproduce(findings, drvPath, signal, options);
      signal.throwIfAborted();
      return await this.#record(findings, failure);
    } finally {
      this.#running--;
    }
  }

  /** Uses the first store that has the .drv, its inputs and its outputs. */
  async #reproduce(
    findings: Findings,
    drvPath: StorePath,
    signal: AbortSignal,
    { stores = this.#deps.stores(), subscriber }: ReproduceOptions,
  ): Promise<Error | undefined> {
    const deps = this.#deps;
    let failure: Error | undefined;
    let unreadable = "";
    for (const store of stores) {
      let stage = "looking" as "looking" | "loading" | "rebuilding";
      try {
        await this.#withStore(store, async (source, hold) => {
          await hold.add([drvPath]);
          if ((await source.validPaths([drvPath], signal)).size === 0) return;
          stage = "loading";
          const derivation = await readRequest(drvPath, source, signal);
          const request = { drvPath, derivation, limits: deps.limits() };
          const subject = await loadSubject(request, source, hold, signal);
          stage = "rebuilding";
          findings.firstMachine = (await deps.builtOn(drvPath)) ?? null;
          await this.#compare(subject, findings, signal, subscriber);
        });
        if (stage === "rebuilding") return undefined;
      } catch (error) {
        if (stage === "rebuilding") return error as Error;
        if (stage === "loading") failure ??= error as Error;
        else unreadable = `. The store "${store.uri}" said: ${(error as Error).message}`;
      }
    }
    if (failure) return failure;
    throw new Error(`neither this host's store nor the gateway's has ${drvPath}${unreadable}`);
  }

  async #rebuildSample(sample: SampledBuild): Promise<boolean> {
    const signal = this.#deps.stopping;
    if (signal.aborted) return true;
    const { spec, store, infos } = sample;
    const findings = this.#begin(spec.drvPath, true);
    const failure = await this.#withStore(store, async (source, hold) => {
      const subject = await loadSubject(spec, source, hold, signal);
      // The store keeps an output that it had before the build, which may be another's work.
      const hashes = infos.map(narHashOf);
      const own = [...subject.outputs.values()].every((info) => hashes.includes(narHashOf(info)));
      findings.firstMachine = own ? sample.machine : null;
      await this.#compare(subject, findings, signal);
    }).then(
      () => undefined,
      (error: Error) => error,
    );
    const again =
      failure instanceof StayedBusy || (failure instanceof Preempted && ++sample.tries < MAX_TRIES);
    if (!again && !signal.aborted) await this.#record(findings, failure);
    this.#running--;
    return !again;
  }

  /** Tries one machine after another. It fills in `findings`, or throws the reason why not. */
  async #compare(
    subject: Subject,
    findings: Findings,
    signal: AbortSignal,
    subscriber?: BuildSubscriber,
  ): Promise<void> {
    const deps = this.#deps;
    const { sampled, firstMachine } = findings;
    findings.outputs = [...subject.outputs].map(([name, info]) => compareInfos(name, info));
    if (deps.hasPeers())
      throw new Inconclusive("other schedulers share the machines, and might use the second copy");
    const { entries } = deps.machineSet();
    const parts = { client: this.#client, copies: this.#copies, keptResults: this.#keptResults };
    const run = {
      ...parts,
      deps,
      subject,
      sampled,
      subscriber,
      signal: AbortSignal.any([signal, this.#alone.signal]),
    };
    const reasons: string[] = [];
    let Failure = Inconclusive;
    for (const entry of otherMachines(entries, subject.spec.needs, firstMachine ?? undefined)) {
      findings.secondMachine = entry.machine.uri;
      try {
        if (sampled && entry.maxBuilds) throw new UnsuitableMachine("its pool sets maxBuilds");
        const { outputs, warnings } = await rebuildOn(entry, run);
        findings.outputs = outputs;
        findings.warnings = warnings.map(printable);
        findings.verdict = outputs.some(differs) ? "different" : "same";
        return;
      } catch (error) {
        if (!(error instanceof UnsuitableMachine)) throw error;
        findings.secondMachine = null;
        if (error instanceof StayedBusy) Failure = StayedBusy;
        else if (error instanceof Preempted && Failure !== StayedBusy) Failure = Preempted;
        reasons.push(`${entry.machine.uri}: ${error.message}`);
      }
    }
    const reason = `no other machine can rebuild it. ${reasons.join("; ")}`;
    throw new Failure(reason);
  }

  async #withStore(
    address: LocalStoreAddress,
    work: (source: LocalStore, hold: Hold) => Promise<void>,
  ): Promise<void> {
    const source = new LocalStore(address, this.#clock);
    const hold = source.holds.take();
    try {
      await work(source, hold);
    } finally {
      hold.release();
      source.close();
    }
  }

  #begin(drvPath: StorePath, sampled: boolean): Findings {
    this.#running++;
    return {
      verdict: "inconclusive",
      reason: null,
      drvPath,
      firstMachine: null,
      secondMachine: null,
      outputs: [],
      warnings: [],
      sampled,
      finishedAt: 0,
    };
  }

  async #record(findings: Findings, failure: Error | undefined): Promise<RebuildReport> {
    const { scheduler, setProblem } = this.#deps;
    const reason = failure ? printable(failure.message).slice(0, MAX_REASON_CHARS) : null;
    const report = { ...findings, reason, finishedAt: this.#clock.now() };
    await this.history.add(report).then(
      () => setProblem("rebuilds", undefined),
      ({ message }: Error) => setProblem("rebuilds", `cannot store verdicts: ${message}`),
    );
    scheduler.events.emit("rebuilt", report);
    return report;
  }

  async #delete({ store, paths }: SecondCopy): Promise<void> {
    const entry = [
      ...this.#deps.machineSet().entries,
      ...this.#deps.scheduler.machines.entries(),
    ].find(({ machine, builder }) => builder.up && storeKey(machine) === store);
    if (!entry) throw new Error("it is down, or no longer in the list of machines");
    const controller = new AbortController();
    const { signal } = controller;
    const timer = this.#clock.after(DELETE_LIMIT_MS, () =>
      controller.abort(new Error("timed out")),
    );
    const isTransient = (): boolean => !signal.aborted && entry.builder.up;
    return withRetries(this.#clock, { ...RETRY_DELETION, isTransient }, () => {
      // Other clients' sessions pin a path by merely asking about it.
      entry.builder.closeIdleSessions();
      return deleteOnBuilder(entry, paths, this.#deps.nix, signal);
    }).finally(() => timer.cancel());
  }
}
