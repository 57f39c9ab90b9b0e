import { parseStorePath, type StorePath } from "../nix/index.ts";
import {
  type BuilderEntry,
  Client,
  ClientStore,
  printable,
  type SavedOutputs,
} from "../scheduler/index.ts";
import { type Clock, withRetries } from "../time/index.ts";
import { compareInfos, differs, narHashOf } from "./compare-outputs.ts";
import { deleteOnBuilder } from "./delete-paths.ts";
import { KeptResults } from "./kept-results.ts";
import { isIdle, otherMachines } from "./machine-choice.ts";
import type { LocalStore, RebuildDeps } from "./rebuild-deps.ts";
import { Preempted, rebuildOn } from "./rebuild-on.ts";
import { Inconclusive, type RebuildReport, UnsuitableMachine } from "./report.ts";
import { type Sample, Sampler } from "./sampler.ts";
import { SecondCopies, storeKey } from "./second-copies.ts";
import { loadSubject, type Pin, REBUILD_CLIENT, readRequest, type Subject } from "./subject.ts";
import { VerdictHistory } from "./verdict-history.ts";

const LEFTOVER_RETRY_MS = 60_000;
const DELETE_LIMIT_MS = 5 * 60_000;
const MAX_REASON_CHARS = 2000;
/** A session that was just closed keeps its pins until its process has gone. */
const RETRY_DELETION = { retries: 4, firstMs: 100, longestMs: 1000 };

type Findings = { -readonly [Key in keyof RebuildReport]: RebuildReport[Key] };

/** Owns the rebuilds of one scheduler, both those asked for and those sampled. */
export class Rebuilds {
  readonly history: VerdictHistory;
  readonly #deps: RebuildDeps;
  readonly #clock: Clock;
  readonly #client = new Client(REBUILD_CLIENT);
  readonly #copies: SecondCopies;
  readonly #keptResults: KeptResults;
  readonly #sampler: Sampler;
  readonly #stopping = new AbortController();
  #running = 0;

  constructor(deps: RebuildDeps) {
    const { scheduler, directory } = deps;
    const { clock } = scheduler.settings;
    this.#deps = deps;
    this.#clock = clock;
    this.history = new VerdictHistory(directory);
    this.#keptResults = new KeptResults(directory, clock, () => deps.settings().keepSize);
    this.#copies = new SecondCopies(directory, (...args) => this.#delete(...args), deps.setProblem);
    this.#sampler = new Sampler({
      clock,
      random: deps.random,
      share: () => deps.settings().share,
      isReady: (sample) => this.#isReady(sample),
      rebuild: (sample, mayRetry) => this.#rebuildSample(sample, mayRetry),
    });
    scheduler.beforeAttempt = ({ spec, context }, entry) =>
      context.isRebuild ? undefined : this.#copies.clearFor(spec, entry);
    clock.every(LEFTOVER_RETRY_MS, () => this.#deleteLeftovers());
  }

  get busy(): boolean {
    return this.#running > 0;
  }

  /** Draws lots for a finished build. */
  offer(saved: SavedOutputs): void {
    if (!this.#stopping.signal.aborted) this.#sampler.offer(saved);
  }

  /** Cancels all rebuilds. They still delete their copies. */
  stop(): void {
    this.#sampler.clear();
    this.#stopping.abort(new Inconclusive("the scheduler is stopping"));
  }

  /** Throws if no store has that .drv. Any other obstacle is an inconclusive verdict. */
  async reproduce(name: string, cancelled: AbortSignal): Promise<RebuildReport> {
    const drvPath = parseStorePath(name);
    if (!drvPath.endsWith(".drv"))
      throw new Error(
        `${drvPath} is not a derivation. "nix-store --query --deriver" names its .drv`,
      );
    const signal = AbortSignal.any([cancelled, this.#stopping.signal]);
    const findings = this.#begin(drvPath, false);
    try {
      const failure = await this.#reproduce(findings, drvPath, signal);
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
  ): Promise<Error | undefined> {
    const deps = this.#deps;
    let failure: Error | undefined;
    let unreadable = "";
    for (const store of deps.stores()) {
      let stage = "looking" as "looking" | "loading" | "rebuilding";
      try {
        await this.#withStore(store, signal, async (source, pin) => {
          if ((await pin([drvPath])).size === 0) return;
          stage = "loading";
          const derivation = await readRequest(drvPath, source, signal);
          const request = { drvPath, derivation, limits: deps.limits() };
          const subject = await loadSubject(request, source, pin, signal);
          stage = "rebuilding";
          findings.firstMachine = (await deps.builtOn(drvPath)) ?? null;
          await this.#compare(subject, findings, signal);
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

  #isReady({ spec, machine }: Sample): boolean {
    const { scheduler } = this.#deps;
    try {
      const others = otherMachines(this.#deps.machineSet().entries, spec.needs, machine);
      return others.some((entry) => !entry.maxBuilds && isIdle(entry, scheduler));
    } catch {
      // Waiting would not help, and the rebuild will say why.
      return true;
    }
  }

  async #rebuildSample(sample: Sample, mayRetry: boolean): Promise<boolean> {
    const { signal } = this.#stopping;
    const { spec, store, infos } = sample;
    const findings = this.#begin(spec.drvPath, true);
    const isLocal = !/^(file|https?|s3):\/\//.test(store.uri);
    const failure = await this.#withStore({ ...store, isLocal }, signal, async (source, pin) => {
      const subject = await loadSubject(spec, source, pin, signal);
      // The store keeps an output that it had before the build, which may be another's work.
      const hashes = infos.map(narHashOf);
      const own = [...subject.outputs.values()].every((info) => hashes.includes(narHashOf(info)));
      findings.firstMachine = own ? sample.machine : null;
      await this.#compare(subject, findings, signal);
    }).then(
      () => undefined,
      (error: Error) => error,
    );
    const again = mayRetry && failure instanceof Preempted;
    if (!again && !signal.aborted) await this.#record(findings, failure);
    this.#running--;
    return !again;
  }

  /** Tries one machine after another. It fills in `findings`, or throws the reason why not. */
  async #compare(subject: Subject, findings: Findings, signal: AbortSignal): Promise<void> {
    const deps = this.#deps;
    const { sampled, firstMachine } = findings;
    findings.outputs = [...subject.outputs].map(([name, info]) => compareInfos(name, info));
    if (deps.hasPeers())
      throw new Inconclusive("other schedulers share the machines, and might use the second copy");
    const { entries } = deps.machineSet();
    const [client, copies, keptResults] = [this.#client, this.#copies, this.#keptResults];
    const run = { deps, client, copies, keptResults, subject, sampled, signal };
    const reasons: string[] = [];
    let preempted = false;
    for (const entry of otherMachines(entries, subject.spec.needs, firstMachine ?? undefined)) {
      findings.secondMachine = entry.machine.uri;
      try {
        if (sampled && entry.maxBuilds) throw new UnsuitableMachine("its pool sets maxBuilds");
        if (sampled && !isIdle(entry, deps.scheduler)) throw new Preempted("it is busy");
        const { outputs, warnings } = await rebuildOn(entry, run);
        findings.outputs = outputs;
        findings.warnings = warnings.map(printable);
        findings.verdict = outputs.some(differs) ? "different" : "same";
        return;
      } catch (error) {
        if (!(error instanceof UnsuitableMachine)) throw error;
        findings.secondMachine = null;
        preempted ||= error instanceof Preempted;
        reasons.push(`${entry.machine.uri}: ${error.message}`);
      }
    }
    const reason = `no other machine can rebuild it. ${reasons.join("; ")}`;
    throw preempted ? new Preempted(reason) : new Inconclusive(reason);
  }

  async #withStore(
    store: LocalStore,
    signal: AbortSignal,
    work: (source: ClientStore, pin: Pin) => Promise<void>,
  ): Promise<void> {
    const source = new ClientStore(store.nix, store, this.#clock);
    try {
      await source.sessions.use(signal, ({ store }) => work(source, (paths) => store.pin(paths)));
    } finally {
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

  #delete(entry: BuilderEntry, paths: readonly StorePath[]): Promise<void> {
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

  #deleteLeftovers(): void {
    for (const copy of this.#copies.leftovers) {
      const entry = this.#deps
        .machineSet()
        .entries.find(({ machine, builder }) => builder.up && storeKey(machine) === copy.store);
      if (entry) void this.#copies.delete(copy, entry);
    }
  }
}
