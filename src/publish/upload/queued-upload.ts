import type { OutputsHold } from "../../scheduler/index.ts";
import type { UploadSource } from "./store-reader.ts";
import type { UploadJob } from "./upload-job.ts";
import type { UploadQueue } from "./upload-queue.ts";

/** One job in this process. It owns what keeps the job's paths from the collector. */
export class QueuedUpload {
  running = false;
  failure:
    | { readonly count: number; readonly reason: string; readonly lasts: boolean; retryAt: number }
    | undefined;
  /** Why it is not on disk, or has no roots, if so. */
  insecure: string | undefined;
  #rooted = false;
  #finished = false;
  #securing: Promise<void> | undefined;
  #unpin: (() => void) | undefined;

  constructor(
    readonly id: string,
    readonly job: UploadJob,
    readonly queue: UploadQueue,
    readonly source: UploadSource,
    /** Whether the queue's directory has it. */
    public written: boolean,
  ) {}

  /**
   * Writes the job and registers its roots, as far as that is still to be done. The write happens
   * before this returns. If the disk is full, a session pins the paths instead. It never rejects.
   */
  secure(through?: OutputsHold["sessions"]): Promise<void> {
    if (this.#rooted || this.#finished) return Promise.resolve();
    this.#securing ??= this.#secure(through).finally(() => {
      this.#securing = undefined;
    });
    return this.#securing;
  }

  /** Lets the paths go. */
  async finish(): Promise<void> {
    this.#finished = true;
    await this.#securing;
    this.#unpin?.();
    if (this.written) await this.queue.remove(this.id, this.job);
  }

  async #secure(through: OutputsHold["sessions"] | undefined): Promise<void> {
    const { id, job, queue, source } = this;
    try {
      if (!this.written) queue.write(id, job);
      this.written = true;
      await source.addRoots(queue.linksOf(id, job), through);
      this.#rooted = true;
      this.insecure = undefined;
      this.#unpin?.();
    } catch (error) {
      const what = this.written ? "cannot add a GC root" : "cannot write the queue";
      this.insecure = `${what}: ${(error as Error).message}`;
      this.#unpin ??= await source.pin(job.paths).catch(() => undefined);
    }
  }
}
