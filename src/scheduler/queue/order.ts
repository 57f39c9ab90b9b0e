import type { Client } from "./client.ts";

/** How often a build lets a slot go to one with more machines to choose from, before it wins. */
const MAX_PASSED_OVER = 2;

/** The first of one client's builds of one kind, when a slot is free for it. */
export interface Candidate {
  readonly client: Readonly<Client>;
  /** How many machines fit it. */
  readonly choices: number;
  /** How often in a row it has lost a slot to a build with more choices. */
  readonly passedOver: number;
}

/** docs/scheduling.md gives these rules in words. */
export function comesFirst(a: Candidate, b: Candidate): boolean {
  const order =
    overdue(b) - overdue(a) ||
    a.client.running / a.client.shares - b.client.running / b.client.shares ||
    a.client.served - b.client.served ||
    a.choices - b.choices;
  return order < 0;
}

function overdue({ passedOver }: Candidate): number {
  return passedOver >= MAX_PASSED_OVER ? passedOver : 0;
}
