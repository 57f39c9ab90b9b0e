import { describeNeeds, mismatchReason, type Needs } from "../machines/index.ts";
import {
  type BuilderEntry,
  freeSlots,
  isLocalhost,
  storeKey,
  takesBuilds,
} from "../scheduler/index.ts";
import { Inconclusive } from "./report.ts";

/**
 * The machines on which a rebuild may be tried, the one with most free slots first. Stores of this
 * host are left out, since they feed its own builds. Throws `Inconclusive` if there is none.
 */
export function otherMachines(
  entries: readonly BuilderEntry[],
  needs: Needs,
  firstMachine: string | undefined,
): BuilderEntry[] {
  const first = entries.find(({ machine }) => machine.uri === firstMachine)?.machine;
  const fitting = entries.filter(
    ({ machine, machine: { address } }) =>
      address.kind === "ssh" && !isLocalhost(address) && !mismatchReason(machine, needs),
  );
  const others = fitting.filter(({ machine }) => !first || storeKey(machine) !== storeKey(first));
  const usable = others.filter(takesBuilds);
  const kind = describeNeeds(needs);
  if (fitting.length === 0) throw new Inconclusive(`no remote machine can build for ${kind}`);
  if (others.length === 0)
    throw new Inconclusive(`only one machine can build for ${kind}, and it made the first result`);
  if (usable.length === 0) throw new Inconclusive("every other machine is down or drained");
  return usable.sort((a, b) => freeSlots(b) - freeSlots(a));
}
