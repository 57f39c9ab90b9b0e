import {
  ActivityType,
  type Fields,
  type LogEvent,
  nixSays,
  ResultType,
  type StorePath,
} from "../../nix/index.ts";
import type { ProgressReporter } from "../task/progress-reporter.ts";

/**
 * The activities and results that are passed on, each with the types of its fields: `s` for text
 * and `n` for a number. Nix aborts over a field that is missing or of another type.
 */
const ACTIVITY_FIELDS = new Map<number, string>([
  [ActivityType.CopyPath, "sss"],
  [ActivityType.FileTransfer, "s"],
  [ActivityType.Build, "ssnn"],
  [ActivityType.Substitute, "ss"],
  [ActivityType.PostBuildHook, "s"],
  [ActivityType.Waiting, ""],
]);
const RESULT_FIELDS = new Map<number, string>([
  [ResultType.Progress, "nnnn"],
  [ResultType.PostBuildLogLine, "s"],
]);
/**
 * Nothing holds a builder back while it sends these, so what it may send for one build is bounded.
 */
const MAX_FORWARDED_BYTES = 8 * 1024 * 1024;
const BYTES_PER_EVENT = 100;

/**
 * Passes on what a builder's Nix reports besides the build's output, such as its downloads and its
 * post-build hook.
 */
export class BuilderActivities {
  /** From the builder's ids to ours. */
  readonly #ids = new Map<number, number>();
  #forwardedBytes = 0;

  constructor(
    readonly progress: ProgressReporter,
    readonly drvPath: StorePath,
  ) {}

  event(event: LogEvent): void {
    const { progress } = this;
    const id = event.action === "msg" ? undefined : this.#ids.get(event.id);
    if (event.action === "stop") {
      if (id !== undefined && this.#ids.delete(event.id)) progress.stop(id);
    } else if (event.action === "msg") {
      if (this.#admits([event.msg])) progress.message(event.level, event.msg);
    } else if (event.action === "result") {
      const wellFormed = hasTypes(event.fields, RESULT_FIELDS.get(event.type));
      if (id !== undefined && wellFormed && this.#admits(event.fields))
        progress.result(id, event.type, event.fields);
    } else if (id === undefined && !isStartOf(this.drvPath, event) && !isLockWait(event)) {
      const { type, level, text, fields } = event;
      if (!hasTypes(fields, ACTIVITY_FIELDS.get(type)) || !this.#admits([text, ...fields])) return;
      this.#ids.set(event.id, progress.start(type, Math.min(level, 7), text, fields));
    }
  }

  #admits(fields: Fields): boolean {
    this.#forwardedBytes += fields.join("").length + BYTES_PER_EVENT;
    return this.#forwardedBytes <= MAX_FORWARDED_BYTES;
  }
}

export function isStartOf(drvPath: StorePath, event: LogEvent): boolean {
  return (
    event.action === "start" && event.type === ActivityType.Build && event.fields[0] === drvPath
  );
}

export function isLockWait(event: LogEvent): boolean {
  return (
    event.action === "start" &&
    event.type === ActivityType.Waiting &&
    nixSays("waitingForLock", event.text)
  );
}

export function isPostBuildHook(event: LogEvent): boolean {
  return event.action === "start" && event.type === ActivityType.PostBuildHook;
}

function hasTypes(fields: Fields, types: string | undefined): boolean {
  return fields.map((field) => (typeof field)[0]).join("") === types;
}
