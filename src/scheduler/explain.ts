import { describeNeeds, mismatchReason, type Needs } from "../machines/index.ts";
import type { BuilderSet } from "./builders/machine-registry.ts";
import { listReasons } from "./printable.ts";
import type { PoolOffer } from "./supply.ts";

/**
 * Says, for each machine and pool, why it is not taking a build. `refusals` has the reasons of
 * those that have turned it down, by URI or pool name.
 */
export function explainNoMachine(
  { entries }: BuilderSet,
  pools: readonly PoolOffer[],
  needs: Needs,
  refusals?: ReadonlyMap<string, string>,
): string {
  const listed = entries.filter(({ pool }) => pool === undefined);
  const reasons = [
    ...listed.map(({ machine, builder: { health } }) => ({
      name: machine.uri,
      mismatch: mismatchReason(machine, needs),
      other:
        refusals?.get(machine.uri) ??
        (health.state === "down" ? `it is down: ${health.reason}` : "it is busy"),
    })),
    ...pools.map((pool) => ({
      name: `pool ${pool.name}`,
      mismatch: mismatchReason(pool, needs),
      other: refusals?.get(pool.name) ?? pool.problem,
    })),
  ];
  // Those that fit come first, since a long list is cut short.
  const lines = reasons
    .toSorted((a, b) => Number(a.mismatch !== undefined) - Number(b.mismatch !== undefined))
    .map(({ name, mismatch, other }) => `${name}: ${mismatch ?? other}`);
  const list = listReasons(lines) || " the list of builders is empty";
  return `no machine can build for ${describeNeeds(needs)}:${list}`;
}
