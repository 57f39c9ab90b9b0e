import type { BuildLog, BuildResult, StorePath } from "../../nix/index.ts";
import type { Builder } from "../builders/builder.ts";
import type { BuilderAccess, Trust } from "../builders/builder-access.ts";
import type { Session } from "../builders/session-pool.ts";
import type { SlotGrant } from "../queue/dispatcher.ts";
import type { PathIndex } from "../queue/path-index.ts";
import type { Settings } from "../settings.ts";
import type { BuildTask } from "../task/build-task.ts";
import type { SavedOutputs } from "../task/saved-outputs.ts";

/**
 * Runs one attempt. A build that fails is a result. It throws a `MachineFault`, or a `StoreError`
 * of the builder, when another machine might succeed.
 */
export type BuildExecutor<A> = (attempt: A) => Promise<BuildResult>;

/** One try at a task, on the machine that it has been granted. */
export interface Attempt {
  readonly task: BuildTask;
  readonly grant: SlotGrant;
  readonly builder: Builder;
  readonly settings: Settings;
  readonly paths: PathIndex;
  /** All tasks in flight for the same derivation, this one included. */
  sameDerivation(): Iterable<BuildTask>;
  /** Whether another machine could take the task instead. */
  canMove(): boolean;
  /**
   * Returns nothing if the task may start on that machine now. Otherwise it is asked again once its
   * promise has resolved. A `MachineFault` sends the task elsewhere.
   */
  readonly beforeAttempt?: (
    task: BuildTask,
    entry: SlotGrant["entry"],
  ) => Promise<unknown> | undefined;
  /** Called once the sink has the outputs. */
  readonly onSaved?: (saved: AttemptOutputs) => Promise<void>;
}

export type AttemptOutputs = Omit<SavedOutputs, "spec" | "inputs" | "spans" | "store">;

/** An attempt that has a session with its builder. */
export interface SessionAttempt extends Attempt {
  readonly access: BuilderAccess;
  readonly session: Session;
  readonly storeProbePath: StorePath;
  readonly trust: Trust;
}

/** An attempt whose inputs are on its builder. */
export interface UploadedAttempt extends SessionAttempt {
  /** A builder that does not trust us builds most derivations only from their .drv files. */
  readonly buildFrom: "request" | "drv-file";
}

/** An attempt that is ready to run. */
export interface MonitoredAttempt extends UploadedAttempt {
  readonly log: BuildLog;
}
