import type { OutputsHold } from "../../scheduler/index.ts";
import { withoutPasswords } from "../../scheduler/index.ts";
import { isOtherLiveProcess } from "../../state/index.ts";
import { backoffMs, type Timer } from "../../time/index.ts";
import { CacheUnavailable } from "./cache-client.ts";
import { QueuedUpload } from "./queued-upload.ts";
import { unreadableUpload } from "./stored-report.ts";
import type { UploadDeps } from "./upload-deps.ts";
import type { UploadJob } from "./upload-job.ts";
import { newJobId, UploadQueue } from "./upload-queue.ts";
import {
  type CacheReport,
  cacheReport,
  type UploadTotals,
  type WaitingUpload,
} from "./upload-report.ts";
import { isLasting, type UploadTarget } from "./upload-target.ts";

const JOBS_AT_ONCE = 128;
const BUILD_PAUSE_MS = 250;
const MAX_HOLD_MS = 5000;
const RETRY = { firstMs: 1000, longestMs: 300_000 };
/** A live process gets this long to store the log and the provenance of a job that it queued. */
const OWNERS_TURN_MS = 10_000;

/** Owns the jobs of one cache in this process, and decides when each is tried. */
export class CacheWorker {
  readonly #queue: UploadQueue;
  readonly #uploads = new Map<string, QueuedUpload>();
  /** Those that may start as soon as there is room, oldest first. */
  readonly #due = new Set<QueuedUpload>();
  readonly #unsynced = new Set<QueuedUpload>();
  /** Jobs in the directory that this process has not taken up. */
  #others: WaitingUpload[] = [];
  #target: UploadTarget;
  #running = 0;
  #closed = false;
  #resume: Timer | undefined;
  #heldSince: number | undefined;
  #lastLogged: string | undefined;

  constructor(
    target: UploadTarget,
    readonly totals: UploadTotals,
    readonly deps: UploadDeps,
  ) {
    this.#target = target;
    this.#queue = new UploadQueue(deps.stateDir, target.settings.name);
  }

  get target(): UploadTarget {
    return this.#target;
  }

  /** Jobs under way start again, with the new settings. */
  set target(target: UploadTarget) {
    this.#target.close();
    this.#target = target;
    this.retryNow();
  }

  /** Whether a job is getting on, and has not failed again and again. */
  get busy(): boolean {
    if (this.#target.outage) return false;
    for (const { failure } of this.#uploads.values()) if ((failure?.count ?? 0) < 2) return true;
    return false;
  }

  get pending(): boolean {
    return this.#uploads.size > 0 || this.#others.some(({ state }) => state === "queued");
  }

  /** Resolves once the paths are held, to the reason why the job is not yet safe, if it is not. */
  async add(job: UploadJob, through?: OutputsHold["sessions"]): Promise<string | undefined> {
    const upload = this.#take(newJobId(job), job, false);
    this.#unsynced.add(upload);
    await upload.secure(through);
    if (job.drvPath) this.#dispatchAfterBuilds();
    else this.#dispatch();
    return upload.insecure;
  }

  /** Brings memory and disk into step. With `adopt`, it takes up the jobs of other processes. */
  async maintain(adopt: boolean): Promise<void> {
    const written = [...this.#unsynced].filter((upload) => upload.written);
    for (const upload of written) this.#unsynced.delete(upload);
    await this.#scan(adopt);
    this.#dispatch();
    await this.#queue.sync(written.map(({ id }) => id));
    await this.#queue.sweep(this.deps.clock.now());
    for (const upload of this.#uploads.values()) if (!this.#closed) await upload.secure();
  }

  retryNow(): void {
    this.#target.retryNow?.();
    for (const upload of this.#uploads.values()) if (!upload.running) this.#due.add(upload);
    this.#dispatch();
  }

  /** With `client`, it counts only that client's uploads. */
  report(listed: number, client?: string): CacheReport {
    const { name, url } = this.#target.settings;
    const uploads = [...this.#uploads.values()].filter(
      ({ job }) => !client || job.client === client,
    );
    const others = this.#others.filter((other) => !client || other.client === client);
    const outage = uploads.length > 0 ? this.#target.outage?.message : undefined;
    const insecure = uploads.find((upload) => upload.insecure)?.insecure;
    const problem = [outage, insecure].filter(Boolean).join("; ") || undefined;
    const waiting = [...uploads.map((upload) => this.#describe(upload)), ...others];
    const { warnings } = this.#target;
    const cache = {
      name,
      url: withoutPasswords(url),
      problem,
      warnings,
      totals: { ...this.totals },
    };
    return cacheReport(cache, waiting, this.deps.clock.now(), listed);
  }

  /** Leaves the jobs in the directory, and names those that it could not write there. */
  async close(): Promise<void> {
    this.#closed = true;
    this.#resume?.cancel();
    this.#target.close();
    const unwritten = [...this.#uploads.values()].filter(({ written }) => !written);
    for (const upload of unwritten) {
      await upload.secure();
      if (upload.written) continue;
      this.#log("error", "dropping an upload", upload, upload.insecure);
      await upload.finish();
    }
    await this.#queue.sync([...this.#unsynced].map(({ id }) => id));
  }

  #take(id: string, job: UploadJob, written: boolean): QueuedUpload {
    const upload = new QueuedUpload(id, job, this.#queue, this.deps.sourceAt(job.store), written);
    this.#uploads.set(id, upload);
    this.#due.add(upload);
    return upload;
  }

  #forget(upload: QueuedUpload): void {
    this.#uploads.delete(upload.id);
    this.#due.delete(upload);
    this.#unsynced.delete(upload);
  }

  async #scan(adopt: boolean): Promise<void> {
    const expected = [...this.#uploads.values()].filter(({ written }) => written);
    const ids = new Set(await this.#queue.ids());
    // Another process has done these, or the operator has removed them.
    for (const upload of expected) if (!ids.has(upload.id) && !upload.running) this.#forget(upload);
    const known = new Set([...expected.map(({ id }) => id), ...this.#uploads.keys()]);
    const others: WaitingUpload[] = [];
    for (const id of adopt ? ids : []) {
      const job = known.has(id) ? "gone" : await this.#queue.read(id);
      if (job === "gone" || this.#uploads.has(id)) continue;
      if (job === "unreadable") others.push(unreadableUpload(this.#queue, id));
      else if (!this.#isOwnersTurn(job)) this.#take(id, job, true);
      else others.push({ ...summaryOf(job), state: "queued", reason: "another process has it" });
    }
    this.#others = others;
  }

  #isOwnersTurn({ queuedAt, pid }: UploadJob): boolean {
    return Math.abs(this.deps.clock.now() - queuedAt) < OWNERS_TURN_MS && isOtherLiveProcess(pid);
  }

  /** An upload takes the processor from the next build of a chain, so it waits for a pause. */
  #dispatchAfterBuilds(): void {
    const { clock } = this.deps;
    this.#heldSince ??= clock.now();
    this.#resume?.cancel();
    const leftMs = this.#heldSince + MAX_HOLD_MS - clock.now();
    this.#resume = clock.after(Math.min(BUILD_PAUSE_MS, leftMs), () => this.#dispatch());
  }

  #dispatch(): void {
    this.#resume?.cancel();
    this.#heldSince = undefined;
    if (this.#closed) return;
    const { clock } = this.deps;
    const pauseMs = (this.#target.outage?.retryAt ?? 0) - clock.now();
    if (pauseMs > 0) {
      this.#resume = clock.after(pauseMs, () => this.#dispatch());
      return;
    }
    for (const upload of this.#due) {
      if (this.#running >= JOBS_AT_ONCE) return;
      this.#due.delete(upload);
      void this.#run(upload);
    }
  }

  async #run(upload: QueuedUpload): Promise<void> {
    const target = this.#target;
    this.#running++;
    upload.running = true;
    try {
      const missing = await target.send(upload.job);
      if (missing.length > 0) await this.#noteLoss(upload, missing);
      await upload.finish();
      this.#forget(upload);
      this.#lastLogged = undefined;
    } catch (error) {
      if (target.signal.aborted) this.#due.add(upload);
      else this.#fail(upload, error as Error);
    }
    upload.running = false;
    this.#running--;
    this.#dispatch();
  }

  async #noteLoss(upload: QueuedUpload, paths: readonly string[]): Promise<void> {
    // If another process has done the job, the collector was free to take its paths.
    if (upload.written && (await this.#queue.read(upload.id)) === "gone") return;
    this.totals.lost += paths.length;
    const { name: cache } = this.#target.settings;
    this.deps.log("error", "paths left the store before their upload", { cache, paths });
  }

  #fail(upload: QueuedUpload, error: Error): void {
    const { clock } = this.deps;
    const reason = error.message;
    this.totals.failures++;
    if (reason !== this.#lastLogged && reason !== upload.failure?.reason)
      this.#log("warn", "an upload failed, and will be tried again", upload, reason);
    this.#lastLogged = reason;
    if (error instanceof CacheUnavailable) {
      this.#due.add(upload);
      return;
    }
    const count = (upload.failure?.count ?? 0) + 1;
    const delayMs = backoffMs(RETRY, count, Math.random);
    const failure = { count, reason, lasts: isLasting(error), retryAt: clock.now() + delayMs };
    upload.failure = failure;
    clock.after(delayMs, () => {
      if (upload.failure !== failure || upload.running || !this.#uploads.has(upload.id)) return;
      this.#due.add(upload);
      this.#dispatch();
    });
  }

  #describe(upload: QueuedUpload): WaitingUpload {
    const { job, running, failure } = upload;
    const { outage } = this.#target;
    const setback = outage ? { reason: outage.message, retryAt: outage.retryAt } : failure;
    const summary = summaryOf(job);
    if (setback) {
      const retryAt = running ? undefined : setback.retryAt;
      const isStuck = !outage && failure?.lasts && !running && !this.#due.has(upload);
      return { ...summary, state: isStuck ? "stuck" : "retrying", reason: setback.reason, retryAt };
    }
    return running
      ? { ...summary, state: "uploading", reason: "it is being sent" }
      : { ...summary, state: "queued", reason: "earlier uploads are being sent" };
  }

  #log(level: "warn" | "error", message: string, { job }: QueuedUpload, reason?: string): void {
    this.deps.log(level, message, { cache: this.#target.settings.name, paths: job.paths, reason });
  }
}

function summaryOf(
  job: UploadJob,
): Pick<WaitingUpload, "paths" | "drvPath" | "queuedAt" | "client"> {
  return { paths: job.paths, drvPath: job.drvPath, queuedAt: job.queuedAt, client: job.client };
}
