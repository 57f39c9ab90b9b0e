import type { BuildLog, BuildResult, StorePath } from "../../nix/index.ts";
import type { PathLocations, Quarantine, Session } from "../../stores/index.ts";
import type { Builder } from "../builders/builder.ts";
import type { BuilderAccess, Trust } from "../builders/builder-access.ts";
import type { RunningBuilds } from "../detached/running-builds.ts";
import type { SlotGrant } from "../queue/dispatcher.ts";
import type { Settings } from "../settings.ts";
import type { HeldOutputs } from "../task/build-context.ts";
import type { BuildTask } from "../task/build-task.ts";

/**
 * Runs one attempt. A build that fails is a result. It throws a `MachineFault`, or a `StoreError`
 * of the builder, when another machine might succeed.
 */
export type BuildExecutor<A> = (attempt: A) => Promise<AttemptResult>;

/** A success comes with its outputs, which are still on the builder. */
export type AttemptResult = BuildResult & { readonly held?: HeldOutputs };

/** One try at a task, on the machine that it has been granted. */
export interface Attempt {
  readonly task: BuildTask;
  readonly grant: SlotGrant;
  readonly builder: Builder;
  readonly settings: Settings;
  readonly locations: PathLocations;
  /** All tasks in flight for the same derivation, this one included. */
  sameDerivation(): Iterable<BuildTask>;
  /** Whether another machine could take the task instead. */
  canMove(): boolean;
  readonly quarantine: Quarantine;
  readonly running: RunningBuilds;
  /** Set if the build has begun already, in a session of an earlier scheduler or on a gateway. */
  readonly resumed?: { readonly since: number; readonly loggedBytes?: number };
  /** Has `release` called once the outputs are no longer needed, or the attempt has failed. */
  holdUntilEnd(release: () => unknown): void;
}

/** An attempt that has a session with its builder. */
export interface SessionAttempt extends Attempt {
  readonly access: BuilderAccess;
  readonly session: Session;
  readonly storeProbePath: StorePath;
  readonly trust: Trust;
  /** Set if the session only replays the build's reply, and can be asked nothing else. */
  readonly replayed?: boolean;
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
