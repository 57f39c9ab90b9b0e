import type { StorePath } from "../../nix/index.ts";
import { baseNameOf } from "../../nix/index.ts";
import type { Clock } from "../../time/index.ts";
import type { RunningBuild } from "../detached/running-build.ts";
import type { Input, Interval, Preference } from "../queue/placement.ts";
import type { BuildContext } from "./build-context.ts";
import type { AttemptRecord, BuildRecord, Outcome, Span } from "./build-record.ts";
import { outcomeOfError, SlotWantedError } from "./build-record.ts";
import type { BuildSpec } from "./build-spec.ts";
import { ByteCounts } from "./byte-counts.ts";
import { ProgressReporter } from "./progress-reporter.ts";
import { type BuildSubscriber, Subscribers } from "./subscribers.ts";
import type { TaskFollower } from "./task-followers.ts";
import { TaskFollowers } from "./task-followers.ts";
import { type LogStorage, TaskLog } from "./task-log.ts";

export type ActiveState =
  | { readonly phase: "queue" }
  | { readonly phase: "upload" | "download"; readonly machine: string }
  /** `storeProbePath` is that of the session that it is being built in. */
  | { readonly phase: "build"; readonly machine: string; readonly storeProbePath: StorePath };

export type TaskState = ActiveState | { readonly phase: "finished"; readonly outcome: Outcome };

export interface TaskOptions {
  /** The machine that the client has already named to its user. */
  readonly announced?: string;
  /** The machine that has just built one of its inputs. It is preferred if it has a free slot. */
  readonly near?: string;
  /** Gets the whole log, also while nobody subscribes. */
  readonly onLog?: (bytes: Buffer) => void;
  /** How much of the start of the log is kept for those who subscribe late. */
  readonly replayBytes?: number;
  /**
   * The milliseconds of work that this build holds up, its own included. Of one client's builds the
   * highest goes first. By default it is the build's estimated duration.
   */
  readonly priority?: number;
  /**
   * The time from which its waiting counts, by default now. The steps of a graph share one, so that
   * only their priorities order them.
   */
  readonly since?: number;
  /** Whether it is a step of a graph, so that the builds that follow it are known. */
  readonly inGraph?: boolean;
  /** As in `Urgency`. */
  readonly bump?: number;
  /** Keeps it out of the stored logs, the history, the estimates and the "finished" event. */
  readonly unrecorded?: boolean;
  readonly logs?: LogStorage | undefined;
  /** The build that an earlier scheduler has left running, and that this task goes on with. */
  readonly adopted?: RunningBuild | undefined;
  /** Called when a follower's coming or going has changed `background`. */
  readonly onBackgroundChange?: () => void;
}

/** The priority of a build that has been given none, and whose duration is not known. */
const DEFAULT_PRIORITY_MS = 10_000;
/** An attempt has only just begun within this time, or within this share of its estimate. */
const JUST_BEGUN = { ms: 60_000, share: 0.1 };

/** One spec in flight. It owns the build's state, its timings and its subscribers. */
export class BuildTask {
  readonly subscribers: Subscribers;
  readonly followers: TaskFollowers;
  readonly progress: ProgressReporter;
  readonly bytes = new ByteCounts();
  readonly spans: Span[];
  readonly attemptRecords: AttemptRecord[];
  /** Never rejects. */
  readonly outcome: Promise<Outcome>;
  /** The inputs that placement weighs, and the size of them all. */
  largestInputs: readonly Input[] = [];
  inputBytes = 0;
  bump: number;
  /** How long its build phase is expected to take, if that is known. */
  estimateMs: number | undefined;
  readonly since: number;
  readonly inGraph: boolean;
  readonly unrecorded: boolean;
  readonly preferred: Preference | undefined;
  readonly #log: TaskLog | undefined;
  #priority: number | undefined;
  readonly #onBackgroundChange: TaskOptions["onBackgroundChange"];
  readonly #clock: Clock;
  readonly #controller = new AbortController();
  #state: TaskState = { phase: "queue" };
  #resolve: (outcome: Outcome) => void = () => {};

  constructor(
    readonly spec: BuildSpec,
    readonly context: BuildContext,
    clock: Clock,
    options: TaskOptions = {},
  ) {
    const { announced, onLog, replayBytes = 0, priority, since = clock.now() } = options;
    this.inGraph = options.inGraph ?? false;
    this.unrecorded = options.unrecorded ?? false;
    this.followers = new TaskFollowers(spec.client);
    this.#onBackgroundChange = options.onBackgroundChange;
    this.#clock = clock;
    this.#priority = priority;
    this.since = since;
    this.bump = options.bump ?? 0;
    const { adopted } = options;
    this.spans = adopted?.spans.map((span) => ({ ...span })) ?? [
      { phase: "queue", start: clock.now() },
    ];
    this.attemptRecords = adopted?.attempts.map((attempt) => ({ ...attempt })) ?? [];
    if (adopted) {
      const { machine, storeProbePath } = adopted;
      this.#state = { phase: "build", machine: machine.uri, storeProbePath };
    }
    const build = `${this.startedAt}-${baseNameOf(spec.drvPath).slice(0, 12)}`;
    const position = { build, end: adopted?.loggedBytes ?? 0 };
    this.subscribers = new Subscribers(position, replayBytes, (bytes) => {
      this.#log?.write(bytes);
      onLog?.(bytes);
    });
    this.preferred = preferenceOf(options);
    this.progress = new ProgressReporter(spec.drvPath, this.subscribers, clock, announced);
    if (options.logs && !this.unrecorded)
      this.#log = new TaskLog(options.logs.create(spec.drvPath, this.startedAt));
    this.outcome = new Promise((resolve) => {
      this.#resolve = resolve;
    });
  }

  get state(): TaskState {
    return this.#state;
  }

  /** When it was submitted. This tells it apart from other builds of the same derivation. */
  get startedAt(): number {
    return (this.spans[0] as Span).start;
  }

  get attempts(): number {
    return this.attemptRecords.length;
  }

  set priority(ms: number) {
    this.#priority = ms;
  }

  get priority(): number {
    return this.#priority ?? this.estimateMs ?? DEFAULT_PRIORITY_MS;
  }

  /** As in `BuildContext`. The step of a graph is there while nobody waits for it. */
  get background(): boolean {
    return this.context.background || this.followers.abandoned;
  }

  /** Is asked in the background when another build wants the slot. Says whether it gives it up. */
  yieldSlot(): boolean {
    const now = this.#clock.now();
    const ranMs = now - (this.attemptRecords.at(-1)?.start ?? now);
    const justBegun = ranMs < Math.max(JUST_BEGUN.ms, JUST_BEGUN.share * (this.estimateMs ?? 0));
    const yields = this.context.background || (this.background && justBegun);
    if (yields) this.cancel(new SlotWantedError("other builds needed its slot"));
    return yields;
  }

  /** When its build phase would run if it started now, if its duration is known. */
  expectedRun(): Interval | undefined {
    const start = this.#clock.now();
    return this.estimateMs === undefined ? undefined : { start, end: start + this.estimateMs };
  }

  /** Aborted when the task is cancelled. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** The last machine that it was sent to. */
  get machine(): string | undefined {
    return this.spans.findLast(({ machine }) => machine)?.machine;
  }

  /** The span of its present phase. */
  get span(): Span {
    return this.spans.at(-1) as Span;
  }

  /**
   * Waits for the outcome, with a subscriber if one is given. Aborting `signal` rejects at once,
   * and cancels the task if nobody else is waiting.
   */
  follow(
    signal: AbortSignal,
    subscriber?: BuildSubscriber,
    follower: TaskFollower = { client: this.spec.client },
  ): Promise<Outcome> {
    if (subscriber) this.subscribers.add(subscriber);
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        signal.removeEventListener("abort", abort);
        if (subscriber) this.subscribers.delete(subscriber);
        this.#changeFollowers(() => this.followers.delete(following));
      };
      const abort = (): void => {
        leave();
        if (this.followers.size === 0) this.cancel(signal.reason);
        reject(signal.reason);
      };
      const withdraw = (outcome: Outcome): void => {
        leave();
        resolve(outcome);
      };
      const following = { follower, withdraw };
      this.#changeFollowers(() => this.followers.add(following));
      if (signal.aborted) return abort();
      signal.addEventListener("abort", abort);
      void this.outcome.then((outcome) => {
        signal.removeEventListener("abort", abort);
        resolve(outcome);
      });
    });
  }

  /** Cancels the task for one client. It goes on if another client is waiting for it. */
  withdraw(client: string, reason: Error): void {
    const own = this.followers.of(client);
    if (own.length === this.followers.size) this.cancel(reason);
    else for (const { withdraw } of own) withdraw(outcomeOfError(reason, true));
  }

  cancel(reason: unknown): void {
    this.#controller.abort(reason);
  }

  beginAttempt(machine: string, placement: string): void {
    this.attemptRecords.push({ machine, placement, start: this.#clock.now() });
  }

  /** Ends the present attempt without a verdict, and goes back to the queue. */
  requeue(fault: string): void {
    const attempt = this.attemptRecords.at(-1) as AttemptRecord;
    attempt.fault = fault;
    this.#log?.noteFault(attempt);
    this.enter({ phase: "queue" });
  }

  enter(state: ActiveState): void {
    const machine = state.phase === "queue" ? undefined : state.machine;
    this.spans.push({ phase: state.phase, machine, start: this.#endSpan() });
    this.#state = state;
  }

  /** Further calls return the same promise. */
  async endLog(outcome: Pick<Outcome, "status" | "result">): Promise<void> {
    await this.#log?.end(outcome);
  }

  finish(outcome: Outcome): BuildRecord {
    this.#endSpan();
    this.#state = { phase: "finished", outcome };
    void this.endLog(outcome);
    this.#resolve(outcome);
    const { drvPath, needs, client } = this.spec;
    const { machine, attempts, attemptRecords, spans } = this;
    const { result, message } = outcome;
    const bytes = this.bytes.totals;
    const course = { machine, attempts, attemptRecords, spans };
    const followers = { clients: [...this.followers.clients], graphs: [...this.followers.graphs] };
    return { drvPath, ...needs, client, ...followers, ...course, result, message, bytes };
  }

  #changeFollowers(change: () => void): void {
    const before = this.background;
    change();
    if (this.background !== before) this.#onBackgroundChange?.();
  }

  #endSpan(): number {
    this.progress.stopAll();
    this.bytes.current = undefined;
    this.span.end = this.#clock.now();
    return this.span.end;
  }
}

function preferenceOf({ announced, near }: TaskOptions): Preference | undefined {
  if (announced) return { uri: announced, reason: "it came first when Nix offered the build" };
  return near ? { uri: near, reason: "it had just built one of the inputs" } : undefined;
}
