import type { Needs } from "../../machines/index.ts";
import { type BuildResult, succeeded } from "../../nix/index.ts";
import { printable } from "../printable.ts";
import { ByteCounts } from "./byte-counts.ts";

export const PHASES = ["queue", "upload", "build", "download"] as const;
export type Phase = (typeof PHASES)[number];

/** `failed` is the derivation's doing, and `error` the farm's. */
export const RESULTS = ["built", "failed", "timed-out", "cancelled", "error"] as const;
export type Result = (typeof RESULTS)[number];

export interface Outcome extends BuildResult {
  readonly result: Result;
}

/** The time that a build spent in one phase. Times are milliseconds since 1970. */
export interface Span {
  readonly phase: Phase;
  readonly machine?: string;
  readonly start: number;
  end?: number;
}

/** One time that a build was given a slot. */
export interface AttemptRecord {
  readonly machine: string;
  readonly start: number;
  /** Why it went to that machine. It follows the word "because". */
  readonly placement: string;
  /** Why the build had to leave the machine without a verdict, if it had to. */
  fault?: string;
}

const MAX_QUOTED_CHARS = 500;

/** The reason with which someone cancels a build. Its message is shown to the client. */
export class CancelledByOperator extends Error {
  constructor(user: string, reason = "") {
    super(
      printable(`was cancelled by ${user}${reason && `: ${reason.slice(0, MAX_QUOTED_CHARS)}`}`),
    );
  }
}

/** Why a build in the background is cancelled. */
export class SlotWantedError extends Error {}

/** A finished build, for the history, the metrics and the log. */
export interface BuildRecord {
  readonly drvPath: string;
  readonly system: string;
  readonly features: readonly string[];
  readonly client: string;
  /** All clients that have waited for it, and the ids of the graphs of which it was a step. */
  readonly clients: readonly string[];
  readonly graphs: readonly number[];
  /** The last one that it was sent to. */
  readonly machine: string | undefined;
  readonly attempts: number;
  readonly result: Result;
  readonly message: string;
  readonly spans: readonly Span[];
  readonly attemptRecords: readonly AttemptRecord[];
  /** `spared` is inputs that did not have to be sent, and `saved` what compression saved. */
  readonly bytes: Readonly<Record<"uploaded" | "downloaded" | "spared" | "saved", number>>;
}

export function secondsByPhase(spans: readonly Span[]): Record<Phase, number> {
  const seconds = { queue: 0, upload: 0, build: 0, download: 0 };
  for (const { phase, start, end = start } of spans) seconds[phase] += (end - start) / 1000;
  return seconds;
}

/** The outcome of a build on which a machine has given its verdict. */
export function outcomeOfResult(result: BuildResult, machine: string | undefined): Outcome {
  if (succeeded(result)) return { ...result, result: "built", message: "" };
  const cause = result.message.replace(/^\S*error:\S* /, "");
  const message = printable(`on '${machine}' failed: ${cause}`);
  return { ...result, result: result.status === "TimedOut" ? "timed-out" : "failed", message };
}

/** The outcome of a build that got no verdict. */
export function outcomeOfError(error: Error, cancelled: boolean): Outcome {
  const cause = error instanceof SlotWantedError ? `, because ${error.message}` : "";
  const cancellation =
    error instanceof CancelledByOperator ? error.message : `was cancelled${cause}`;
  return {
    result: cancelled ? "cancelled" : "error",
    status: "MiscFailure",
    message: cancelled ? cancellation : printable(`failed: ${error.message}`),
    outputs: new Map(),
  };
}

/** A build that no machine fits. */
export interface Refusal {
  readonly drvPath: string;
  readonly needs: Needs;
  readonly client: string;
  readonly graph?: number;
  readonly reason: string;
}

export function recordOfRefusal(refusal: Refusal, now: number): BuildRecord {
  const { drvPath, needs, client, graph, reason } = refusal;
  const { result, message } = outcomeOfError(new Error(reason), false);
  return {
    drvPath,
    ...needs,
    system: needs.system.slice(0, MAX_QUOTED_CHARS),
    client,
    clients: [client],
    graphs: graph === undefined ? [] : [graph],
    machine: undefined,
    attempts: 0,
    result,
    message,
    spans: [{ phase: "queue", start: now, end: now }],
    attemptRecords: [],
    bytes: new ByteCounts().totals,
  };
}
