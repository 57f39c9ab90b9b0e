import type { BuildLog, LogEvent } from "../../nix/index.ts";
import type { Clock, Timer } from "../../time/index.ts";
import { MachineFault } from "../builders/fault.ts";
import type { SessionAttempt } from "./attempt.ts";
import { BuilderActivities, isLockWait, isPostBuildHook, isStartOf } from "./builder-activities.ts";
import { HangDetector } from "./hang-detector.ts";
import { BuildLimits } from "./limits.ts";
import { type LockHolder, lockFilesOf, lockHolderScript, parseLockHolder } from "./lock-holder.ts";

/** The first look comes this soon, so that a wait for a lock is shown and not taken for silence. */
const FIRST_INSPECTION_MS = 5000;

/**
 * Receives all that a builder says during one build, and passes it on. It owns the timers that
 * enforce the build's limits and that look into its silences.
 */
export class BuildMonitor implements BuildLog {
  readonly #attempt: SessionAttempt;
  readonly #clock: Clock;
  readonly #limits: BuildLimits;
  readonly #detector: HangDetector;
  readonly #activities: BuilderActivities;
  readonly #intervalMs: number;
  #timer: Timer | undefined;
  #lockWaitId: number | undefined;
  #showsLockWait = false;
  #warned = false;
  #buildActivityId: number | undefined;
  /** What the latest inspection has shown of the Nix process that runs the build. */
  #holder: Extract<LockHolder, { owner: "this-build" }> | undefined;

  constructor(attempt: SessionAttempt, toldLimits: boolean) {
    const { spec, progress } = attempt.task;
    const { clock, stallMs } = attempt.settings;
    const { store } = attempt.session;
    this.#attempt = attempt;
    this.#clock = clock;
    this.#intervalMs = stallMs / 4;
    this.#limits = new BuildLimits(spec.limits, {
      clock,
      slackMs: stallMs / 2,
      elapsedMs: clock.now() - (attempt.resumed?.since ?? clock.now()),
      reportsStartAndEnd: store.reportsActivities,
      // A daemon may not have heard of the limits that the session's own Nix was told.
      builderEnforces: (limit) =>
        limit === "silence"
          ? (toldLimits && !this.#holder?.isDaemon) || this.#isOutOfReach
          : !store.setOptions && this.#holder?.isDaemon === false,
      stop: (error) => store.connection.close(error),
    });
    this.#detector = new HangDetector(
      attempt.resumed?.since ?? clock.now(),
      stallMs / 2,
      store.reportsActivities,
    );
    this.#activities = new BuilderActivities(progress, spec.drvPath);
    this.#checkAfter(Math.min(FIRST_INSPECTION_MS, this.#intervalMs));
  }

  write(bytes: Buffer): void {
    this.#heard(true);
    if (this.#limits.admit(bytes)) this.#attempt.task.subscribers.log(bytes);
  }

  phase(name: string): void {
    this.#heard(true);
    this.#attempt.task.progress.phase(name);
  }

  event(event: LogEvent): void {
    if (isLockWait(event) && event.action === "start") {
      this.#lockWaitId = event.id;
      this.#detector.reportedLockWait(this.#clock.now(), true);
    } else if (event.action === "stop" && event.id === this.#lockWaitId) {
      this.#detector.reportedLockWait(this.#clock.now(), false);
    }
    const started = isStartOf(this.#attempt.task.spec.drvPath, event);
    if (started && event.action === "start") this.#buildActivityId = event.id;
    this.#heard(started);
    const stopped = event.action === "stop" && event.id === this.#buildActivityId;
    if (stopped || (this.#buildActivityId !== undefined && isPostBuildHook(event)))
      this.#limits.end();
    this.#activities.event(event);
  }

  close(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
    this.#limits.end();
  }

  get #isOutOfReach(): boolean {
    return this.#attempt.session.store.connection.pipes.reconnecting ?? false;
  }

  #heard(started: boolean): void {
    this.#detector.heard(this.#clock.now(), started);
    this.#followLockWait();
    if (started) this.#limits.started();
  }

  #followLockWait(): void {
    const { task, builder } = this.#attempt;
    const { waitsForLock } = this.#detector;
    if (waitsForLock === this.#showsLockWait) return;
    this.#showsLockWait = waitsForLock;
    if (waitsForLock) {
      this.#limits.pause();
      const what = `a lock on '${builder.uri}', where another process is building it`;
      task.progress.waiting(what, "long");
    } else {
      this.#limits.resume();
      task.progress.stopWaiting();
    }
  }

  #checkAfter(delayMs: number): void {
    this.#timer = this.#clock.after(delayMs, async () => {
      if (this.#isOutOfReach) {
        this.#limits.heard();
        return this.#checkAfter(this.#intervalMs);
      }
      if (this.#detector.wantsInspection(this.#clock.now(), delayMs)) await this.#inspect();
      if (!this.#timer) return;
      this.#followLockWait();
      this.#checkAfter(this.#intervalMs);
      this.#leaveIfHung();
    });
  }

  async #inspect(): Promise<void> {
    const { task, builder, access, session, storeProbePath } = this.#attempt;
    const { drvPath, derivation } = task.spec;
    const script = lockHolderScript(lockFilesOf(drvPath, derivation), storeProbePath);
    // A login that cannot be shared, such as one that forwards ports, is not repeated for this.
    const output = session.store.connection.reusable ? await access.runScript(script) : undefined;
    const now = this.#clock.now();
    const ages = { sessionMs: now - session.openedAt, requestMs: now - this.#detector.requestedAt };
    const holder = output === undefined ? undefined : parseLockHolder(output, ages);
    if (holder?.owner === "this-build") {
      if (this.#holder && holder.wakeups !== this.#holder.wakeups) this.#limits.heard();
      this.#holder = holder;
    }
    this.#detector.inspected(
      now,
      holder,
      builder.mayStillBuild(drvPath) || this.#followsOwnBuild(),
    );
  }

  /** With no other machine it waits on, as Nix's hook does: the lock or process may come free. */
  #leaveIfHung(): void {
    const { task, builder, session, canMove } = this.#attempt;
    const hang = this.#detector.hang(this.#clock.now());
    if (!hang || (hang === "lock" && this.#followsOwnBuild())) return;
    const fault =
      hang === "lock"
        ? new MachineFault(
            "locked",
            "another process there has not let go of the lock on its outputs",
          )
        : new MachineFault("stalled", "its Nix has stopped working on the build");
    if (canMove()) session.store.connection.close(fault);
    else if (!this.#warned) {
      this.#warned = true;
      const where = `'${builder.uri}', the only machine left`;
      task.progress.warn(`'${task.spec.drvPath}' waits on ${where}: ${fault.message}`);
    }
  }

  /** Whether we began the same derivation there earlier for another client, to the same effect. */
  #followsOwnBuild(): boolean {
    const { task, builder, sameDerivation } = this.#attempt;
    return [...sameDerivation()].some(
      ({ state, span }) =>
        span !== task.span &&
        state.phase === "build" &&
        state.machine === builder.uri &&
        span.start <= task.span.start,
    );
  }
}
