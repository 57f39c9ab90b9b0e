import type { Needs } from "../machines/index.ts";
import type {
  BasicDerivation,
  BuildOptions,
  Derivation,
  DerivedPath,
  LogEvent,
  StorePath,
} from "../nix/index.ts";
import type {
  BuilderEntry,
  BuildTask,
  Client,
  Outcome,
  Refusal,
  Reservation,
} from "../scheduler/index.ts";
import type { Hold } from "../stores/index.ts";
import type { Clock } from "../time/index.ts";

/** Paths by output name. */
export type OutputPaths = ReadonlyMap<string, StorePath>;

export type Report = (event: LogEvent) => void;

/** The store that holds a graph's .drv files, and receives its outputs. */
export interface GraphStore {
  /** Reads the file as it is on disk. Only `validPaths` says whether the store has accepted it. */
  readDerivation(drvPath: StorePath): Derivation;
  validPaths(paths: readonly StorePath[], signal: AbortSignal): Promise<Set<StorePath>>;
  /** Fetches what the substituters have, and returns the paths that are valid afterwards. */
  substitute(
    paths: readonly StorePath[],
    signal: AbortSignal,
    report?: Report,
  ): Promise<Set<StorePath>>;
  /** Those of the paths that a substituter offers. Fetching them may still fail. */
  substitutable(
    paths: readonly StorePath[],
    signal: AbortSignal,
    report: Report,
  ): Promise<Set<StorePath>>;
  /** Whether any substituter is configured. */
  readonly hasSubstituters: boolean;
  /** The derivations that a dry run of Nix would build for these targets. */
  willBuild(
    targets: readonly DerivedPath[],
    signal: AbortSignal,
    report: Report,
  ): Promise<Set<StorePath>>;
  /** Fetches floating outputs by the substituters' realisations. It returns all or none of them. */
  substituteOutputs(
    drvPath: StorePath,
    names: readonly string[],
    signal: AbortSignal,
    report: Report,
  ): Promise<OutputPaths>;
  /** Adds a resolved derivation, whose inputs must be valid. */
  addDerivation(request: StepRequest, hold: Hold["add"], signal: AbortSignal): Promise<StorePath>;
  /** The hold is released when `until` is aborted. */
  holdUntil(until: AbortSignal): Hold;
  /** Where floating and deferred outputs ended up, by `<.drv path or hash modulo>!<output>`. */
  readonly realisations: {
    get(id: string): StorePath | undefined;
    set(id: string, path: StorePath): void;
  };
}

/** A derivation whose inputs have been built. Some may still be on their way to the store. */
export interface StepRequest {
  readonly drvPath: StorePath;
  readonly derivation: BasicDerivation;
  /** The client's, which can only tighten the operator's. */
  readonly limits?: BuildOptions | undefined;
  /** As in `BuildSpec`. */
  readonly unresolvedHash?: string | undefined;
}

export interface StepOptions {
  /** Cancelled unless a new build uses it. */
  readonly reservation: Reservation;
  /** The URI of the machine that has just built one of its inputs. */
  readonly near: string | undefined;
  readonly priority: number;
  readonly since: number;
  readonly bump: number;
  readonly inGraph: true;
}

export interface OutputListener {
  /**
   * The outputs exist on a builder, which is before they are in the store. `entry` is that builder,
   * if the build still has its slot there.
   */
  built(outputs: OutputPaths, entry?: BuilderEntry): void;
  /** They could not be saved. The task may build them again. */
  lost(): void;
}

/** A build that any number of graphs and clients may be waiting for. */
export interface StepBuild {
  readonly task: BuildTask;
  /** Whether it was cancelled because a machine was lost with the only copy of an input. */
  readonly inputLost: boolean;
  watchOutputs(listener: OutputListener): void;
  /** Whether it gave its slot up, or met a limit that one with these `limits` did not ask for. */
  wasCutShort(outcome: Outcome, limits: BuildOptions | undefined): boolean;
  /** Words a failure, with the end of the log. */
  describe(outcome: Outcome): string;
}

/** Runs the steps of all graphs. */
export interface StepBuilder {
  /** Why no machine could ever take such a step, if that is so. */
  problemWith(needs: Needs): string | undefined;
  /** Puts such a step into the history. */
  recordRefusal(refusal: Refusal): void;
  /** To be called when a graph has lost its last follower, or has one again. */
  reviewBackground(): void;
  /** Keeps a slot on `entry`, or else on any machine that has a free one. */
  reserve(needs: Needs, entry?: BuilderEntry): Reservation;
  /** Puts a task before all with a lower serial number. */
  bump(task: BuildTask, serial: number): void;
  /** Starts or joins the build, or returns the outputs if the store has them by now. */
  startStep(
    request: StepRequest,
    client: Client,
    options: StepOptions,
    signal: AbortSignal,
  ): Promise<StepBuild | OutputPaths>;
}

export interface GraphSettings {
  /** Whether the steps that do not depend on a failed one go on. */
  readonly keepGoing: boolean;
  /** How long a graph goes on after its last client has left, in milliseconds. */
  readonly gracePeriod: number;
  readonly maxSteps: number;
  /** Nix's `always-allow-substitutes`. */
  readonly alwaysAllowSubstitutes: boolean;
}

/** What a client may choose for its own graph. */
export interface GraphOptions {
  readonly keepGoing?: boolean | undefined;
  readonly limits?: BuildOptions | undefined;
}

export interface GraphDeps {
  readonly store: GraphStore;
  readonly builder: StepBuilder;
  readonly durations: {
    load(): Promise<void>;
    estimateMs(drvPath: string, system: string): number | undefined;
  };
  readonly clock: Clock;
  settings(): GraphSettings;
}
