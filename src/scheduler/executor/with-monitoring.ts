import { type BuildLog, type LogEvent, WorkerStore } from "../../nix/index.ts";
import { MachineFault } from "../builders/fault.ts";
import { BuilderActivities, isLockWait, isStartOf } from "./builder-activities.ts";
import { HangDetector } from "./hang-detector.ts";
import { BuildLimits } from "./limits.ts";
import { lockFilesOf, lockHolderScript, parseLockHolder } from "./lock-holder.ts";
import type { Attempt } from "./with-session.ts";

/** The first look at a silent builder comes this soon, so that a wait for a lock is shown, and does not count as silence. */
const FIRST_INSPECTION_MS = 5000;

/** Receives all that a builder says during one build. It passes that on, enforces the limits, and looks into silences. */
export class BuildMonitor implements BuildLog {
  readonly #attempt: Attempt;
  readonly #limits: BuildLimits;
  readonly #detector: HangDetector;
  readonly #activities: BuilderActivities;
  readonly #intervalMs: number;
  #timer: NodeJS.Timeout | undefined;
  #lockWaitId: number | undefined;
  #showsLockWait = false;
  #warned = false;
  /** A daemon may not have been told the limits that the session's own Nix was. */
  #builtByDaemon = false;

  constructor(attempt: Attempt, toldLimits: boolean) {
    const { build, session, stallMs } = attempt;
    const { store } = session;
    this.#attempt = attempt;
    this.#intervalMs = stallMs / 4;
    this.#limits = new BuildLimits(
      build.request.options,
      () => toldLimits && !this.#builtByDaemon,
      (error) => store.connection.close(error),
    );
    this.#detector = new HangDetector(Date.now(), stallMs / 2, store instanceof WorkerStore);
    this.#activities = new BuilderActivities(build.progress, build.request.drvPath);
    this.#checkAfter(Math.min(FIRST_INSPECTION_MS, this.#intervalMs));
  }

  write(bytes: Buffer): Promise<void> | void {
    this.#heard(true);
    return this.#limits.output(bytes, (output) =>
      this.#attempt.build.request.subscriber.log(output),
    );
  }

  phase(name: string): void {
    this.#heard(true);
    this.#attempt.build.progress.phase(name);
  }

  event(event: LogEvent): void {
    if (isLockWait(event) && event.action === "start") {
      this.#lockWaitId = event.id;
      this.#detector.reportedLockWait(Date.now(), true);
    } else if (event.action === "stop" && event.id === this.#lockWaitId) {
      this.#detector.reportedLockWait(Date.now(), false);
    }
    this.#heard(isStartOf(this.#attempt.build.request.drvPath, event));
    this.#activities.event(event);
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#limits.pause();
  }

  #heard(started: boolean): void {
    this.#detector.heard(Date.now(), started);
    this.#followLockWait();
    if (started) this.#limits.started();
  }

  #followLockWait(): void {
    const { build, builder } = this.#attempt;
    const { waitsForLock } = this.#detector;
    if (waitsForLock === this.#showsLockWait) return;
    this.#showsLockWait = waitsForLock;
    if (waitsForLock) {
      this.#limits.pause();
      build.progress.waiting(
        `a lock on '${builder.uri}', where another process is building it`,
        "long",
      );
    } else {
      this.#limits.resume();
      build.progress.stopWaiting();
    }
  }

  #checkAfter(delayMs: number): void {
    this.#timer = setTimeout(async () => {
      if (this.#detector.wantsInspection(Date.now(), delayMs)) await this.#inspect();
      if (!this.#timer) return;
      this.#followLockWait();
      this.#checkAfter(this.#intervalMs);
      this.#leaveIfHung();
    }, delayMs).unref();
  }

  async #inspect(): Promise<void> {
    const { build, job, builder, access, session, marker } = this.#attempt;
    const { drvPath } = build.request;
    const script = lockHolderScript(lockFilesOf(drvPath, job.derivation), marker);
    // A login that cannot be shared, such as one that forwards ports, is not repeated for this.
    const output = session.store.connection.reusable ? await access.runScript(script) : undefined;
    const now = Date.now();
    const ages = { sessionMs: now - session.openedAt, requestMs: now - this.#detector.requestedAt };
    const holder = output === undefined ? undefined : parseLockHolder(output, ages);
    if (holder?.owner === "this-build") this.#builtByDaemon = holder.isDaemon;
    this.#detector.inspected(now, holder, builder.mayStillBuild(drvPath) || this.#followsTwin());
  }

  /** With no other machine to go to it waits on, as Nix's own hook does, since the lock or the process may come free. */
  #leaveIfHung(): void {
    const { build, builder, session, canMove } = this.#attempt;
    const hang = this.#detector.hang(Date.now());
    if (!hang || (hang === "lock" && this.#followsTwin())) return;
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
      build.progress.warn(
        `'${build.request.drvPath}' waits on '${builder.uri}', the only machine left: ${fault.message}`,
      );
    }
  }

  /** Whether the same derivation was started there earlier for another client, whose result this build will get. */
  #followsTwin(): boolean {
    const { build, builder } = this.#attempt;
    return [...build.twins()].some(
      (twin) =>
        twin !== build &&
        twin.marker &&
        twin.machine === builder.uri &&
        twin.span.start <= build.span.start,
    );
  }
}
