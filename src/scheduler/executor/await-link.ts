import { backoffMs, waitAtMost } from "../../time/index.ts";
import { MachineFault } from "../builders/fault.ts";
import type { Attempt } from "./attempt.ts";
import { faultInError } from "./machine-faults.ts";

/** It must end before the builder's lease does. */
const MAX_WAIT_MS = 12 * 60_000;
/** A build waits as long as it has run, and up to this much longer. */
const EXTRA_MS = 5000;
/** Each try gets at least this long to log in. */
const TRY_MS = 2000;
const RETRY = { firstMs: 250, longestMs: 2000 };

export interface Outage {
  /** When the work began that would be lost. */
  readonly since: number;
  /** Whether that error of `reconnect` means that waiting is of no use. */
  isFinal(error: unknown): boolean;
  /** If so, a first try that succeeds is not mentioned to the client. */
  readonly isExpected?: boolean;
  /** If so, nothing is. */
  readonly isSilent?: boolean;
}

/** Whether the builder could not be reached, or its session has broken off. */
export function isLinkFailure(error: unknown, { builder, task }: Attempt): boolean {
  const kind = task.signal.aborted ? undefined : faultInError(error, builder.uri)?.kind;
  return kind === "lost" || kind === "unreachable";
}

/**
 * Tries to reach a builder again, and tells the client once what is happening. A lost link does not
 * show whether the builder is dead, so the wait is about as long as the work that it might save.
 */
export async function awaitLink(
  attempt: Attempt,
  { since, isFinal, isExpected, isSilent }: Outage,
  reconnect: () => Promise<unknown>,
): Promise<void> {
  const { task, builder, settings } = attempt;
  const { clock } = settings;
  const lostAt = clock.now();
  const lost = `the link to '${builder.uri}' was lost under '${task.spec.drvPath}'`;
  const tell = (rest: string): void => void (isSilent || task.progress.warn(lost + rest));
  let deadline = lostAt;
  for (let tries = 1; ; tries++) {
    const trying = reconnect().then(
      () => "back" as const,
      (error: Error) => error,
    );
    const outcome = await waitAtMost(clock, Math.max(TRY_MS, deadline - clock.now()), trying);
    if (outcome === "back") {
      if (tries === 1 && !isExpected) tell(", and is back. The build goes on");
      if (!builder.up) void builder.probe();
      return;
    }
    if (outcome && isFinal(outcome)) throw outcome;
    task.signal.throwIfAborted();
    const fault = new MachineFault("lost", outcome?.message ?? "it does not answer");
    if (tries === 1) deadline += patienceMs(attempt, lostAt - since, outcome === undefined);
    const leftMs = deadline - clock.now();
    if (leftMs <= 0) throw fault;
    if (tries === 1) {
      builder.markDown(fault);
      tell(`. Waiting up to ${Math.ceil(leftMs / 1000)} s for it to return`);
    }
    await clock.sleep(Math.min(backoffMs(RETRY, tries), leftMs), task.signal);
  }
}

function patienceMs(
  { task, settings, canMove }: Attempt,
  ageMs: number,
  isSilent: boolean,
): number {
  // A builder that is silent may have been so since long before that was noticed.
  const workedMs = Math.max(0, ageMs - (isSilent ? settings.deadAfterMs : 0));
  const worthMs = workedMs + Math.min(ageMs, EXTRA_MS);
  const hasChoice = canMove() || task.context.fallback !== undefined;
  return Math.min(MAX_WAIT_MS, hasChoice ? worthMs : Math.max(worthMs, settings.reconnectGraceMs));
}
