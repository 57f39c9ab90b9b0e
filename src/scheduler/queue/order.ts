import type { Client } from "./client.ts";

/** How often a build lets a slot go to one with more machines to choose from, before it wins. */
const MAX_PASSED_OVER = 2;

/** What orders the builds of one client. */
export interface Urgency {
  /** The milliseconds of work that this build holds up, its own included. */
  readonly priority: number;
  /** When it was asked for, in milliseconds since 1970. */
  readonly since: number;
  /** The serial number of the `drover bump` that last named it. The highest goes before all. */
  readonly bump?: number;
}

/**
 * The higher rank goes first. A second of waiting counts as a second of work, so a build of 1 s is
 * overtaken by builds of 60 s only if they come within 59 s of it.
 */
export function rankOf({ priority, since }: Urgency): number {
  return priority - since;
}

/** The first of one client's builds of one kind, when a slot is free for it. */
export interface Candidate {
  readonly client: Readonly<Client>;
  /** How many machines fit it. */
  readonly choices: number;
  /** How often in a row it has lost a slot to a build with more choices. */
  readonly passedOver: number;
  /** As in `Urgency`, or 0. */
  readonly bump: number;
  /** As in `Urgency` and `rankOf`. Both are infinite for a retry. */
  readonly priority: number;
  readonly rank: number;
}

/** docs/scheduling.md gives these rules in words. */
export function comesFirst(a: Candidate, b: Candidate): boolean {
  const order =
    b.bump - a.bump ||
    overdue(b) - overdue(a) ||
    a.client.running / a.client.shares - b.client.running / b.client.shares ||
    a.client.served - b.client.served ||
    (a.client === b.client ? orderWithinClient(a, b) : 0) ||
    a.choices - b.choices;
  return order < 0;
}

/**
 * Age alone does not take a slot from a build with fewer machines to choose from, but more work
 * does. The count of `passedOver` then bounds the wait of the build that lost.
 */
function orderWithinClient(a: Candidate, b: Candidate): number {
  if (a.choices === b.choices) return highestFirst(a.rank, b.rank);
  return highestFirst(a.priority, b.priority);
}

function highestFirst(a: number, b: number): number {
  return a === b ? 0 : b - a;
}

function overdue({ passedOver }: Candidate): number {
  return passedOver >= MAX_PASSED_OVER ? passedOver : 0;
}
