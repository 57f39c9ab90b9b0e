import type { StorePath } from "../../nix/index.ts";
import { CacheRefusal } from "../cache/object-store.ts";
import type { CacheUnavailable } from "./cache-client.ts";
import type { CacheSettings } from "./cache-settings.ts";
import type { UploadJob } from "./upload-job.ts";

/** Does the jobs of one queue: a cache, or the host's post-build hook. */
export interface UploadTarget {
  readonly settings: Pick<CacheSettings, "name" | "url" | "clients">;
  /** Aborted by `close`. */
  readonly signal: AbortSignal;
  /** Set while no job can be done. */
  readonly outage?: CacheUnavailable | undefined;
  /** What it leaves out, which holds no job up. */
  readonly warnings?: readonly string[];
  /** Returns those of the job's paths that its store no longer has. */
  send(job: UploadJob): Promise<StorePath[]>;
  /** Ends its own pauses. */
  retryNow?(): void;
  close(): void;
}

export class UploadFailure extends Error {
  /** One that `lasts` is still tried again now and then, but `--wait` does not wait for that. */
  constructor(
    message: string,
    readonly lasts: boolean,
  ) {
    super(message);
  }
}

export function isLasting(error: Error): boolean {
  return (error instanceof CacheRefusal || error instanceof UploadFailure) && error.lasts;
}
