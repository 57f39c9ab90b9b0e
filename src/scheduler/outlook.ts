import type { Needs } from "../machines/index.ts";
import type { StorePath } from "../nix/index.ts";
import type { BuilderEntry, BuilderSet } from "./builders/machine-registry.ts";
import type { Durations } from "./durations.ts";
import { freeSlots, takesBuilds } from "./queue/machine-entry.ts";
import type { MachineSlots } from "./queue/machine-slots.ts";
import type { BuildKind } from "./queue/queue.ts";
import type { BuildTask } from "./task/build-task.ts";

/** An outlook is made and sent several times a second, so it holds no more builds than this. */
export const MAX_OUTLOOK_BUILDS = 2000;

/**
 * One scheduler's running, queued and future builds, for a provisioner to forecast from. Other
 * schedulers read it as JSON. Times are in whole seconds, so that it does not change more often.
 */
export interface Outlook {
  readonly kinds: readonly OutlookKind[];
  /** Slots on listed machines that are free or run one of `builds`, by the kinds that they fit. */
  readonly listed: readonly { readonly kinds: readonly number[]; readonly slots: number }[];
  /** Of the builds that are ready, the earlier in this list starts first. */
  readonly builds: readonly OutlookBuild[];
  /** Whether every build is a step of a graph and has an estimate. */
  readonly complete: boolean;
}

export interface OutlookKind {
  readonly needs: Needs;
  /** Whether pools may build it. */
  readonly withPools: boolean;
}

export interface OutlookBuild {
  /** An index into `kinds`. */
  readonly kind: number;
  /** Absent if there is no history for it. */
  readonly estimate?: number;
  /** For a running build: an index into `listed`, or the URI of any other machine. */
  readonly on?: number | string;
  /** For how long it has been building, or else been in the queue. */
  readonly elapsed?: number;
  /** For a future build: the indices of the builds that it waits for. */
  readonly inputs?: readonly number[];
}

/** A step of a graph that waits for other steps, each a task or an earlier `FutureBuild`. */
export interface FutureBuild {
  readonly drvPath: StorePath;
  readonly needs: Needs;
  readonly machineSet: BuilderSet;
  readonly inputs: readonly StorePath[];
}

export interface OutlookDeps {
  readonly durations: Pick<Durations, "estimateMs">;
  readonly now: number;
  groupFor(kind: BuildKind<BuilderEntry>): KindOfBuild;
}

interface KindOfBuild extends BuildKind<BuilderEntry> {
  readonly entries: readonly BuilderEntry[];
}

/** Returns nothing if no duration is known, since nothing can be forecast then. */
export function outlookOf(
  tasks: readonly BuildTask[],
  future: readonly FutureBuild[],
  { durations, now, groupFor }: OutlookDeps,
): Outlook | undefined {
  if (!tasks.some(({ estimateMs }) => estimateMs !== undefined)) return undefined;
  const kinds: KindOfBuild[] = [];
  const kindOf = (machineSet: BuilderSet, needs: Needs): number => {
    // Finding a kind's machines can be a search of them all, so it is done once for each kind.
    const known = kinds.findIndex(
      (kind) => kind.machineSet === machineSet && areSame(kind.needs, needs),
    );
    return known >= 0 ? known : kinds.push(groupFor({ machineSet, needs, avoid: [] })) - 1;
  };

  const builds: OutlookBuild[] = [];
  const indices = new Map<StorePath, number>();
  for (const task of tasks.toSorted((a, b) => b.priority - a.priority)) {
    const { spec, context, state, span } = task;
    // A build whose outputs are being copied has given up its slot and let its dependents start.
    if (state.phase === "download" || state.phase === "finished") continue;
    indices.set(spec.drvPath, builds.length);
    builds.push({
      kind: kindOf(context.machineSet, spec.needs),
      estimate: inSeconds(task.estimateMs),
      on: state.phase === "queue" ? undefined : state.machine,
      elapsed: state.phase === "upload" ? 0 : inSeconds(now - span.start),
    });
  }
  for (const { drvPath, needs, machineSet, inputs } of future) {
    // Graphs that share a step each name it.
    if (indices.has(drvPath)) continue;
    indices.set(drvPath, builds.length);
    builds.push({
      kind: kindOf(machineSet, needs),
      estimate: inSeconds(durations.estimateMs(drvPath, needs.system)),
      inputs: inputs.flatMap((input) => indices.get(input) ?? []),
    });
  }

  return {
    kinds: kinds.map(({ needs, machineSet }) => ({ needs, withPools: !!machineSet.withPools })),
    ...withListedSlots(kinds, builds),
    complete:
      tasks.every(({ inGraph }) => inGraph) &&
      builds.every(({ estimate }) => estimate !== undefined),
  };
}

/** Groups the slots of listed machines, and points the builds that run there to their group. */
function withListedSlots(
  kinds: readonly KindOfBuild[],
  builds: readonly OutlookBuild[],
): Pick<Outlook, "listed" | "builds"> {
  const machines = new Map<MachineSlots, { entry: BuilderEntry; kinds: number[] }>();
  for (const [kind, { entries }] of kinds.entries()) {
    for (const entry of entries) {
      if (entry.pool !== undefined || !takesBuilds(entry)) continue;
      const machine = machines.get(entry.slots) ?? { entry, kinds: [] };
      machine.kinds.push(kind);
      machines.set(entry.slots, machine);
    }
  }
  const groups = new Map<string, { kinds: number[]; slots: number; index: number }>();
  const groupOf = new Map<OutlookBuild["on"], { slots: number; index: number }>();
  for (const { entry, kinds: fitting } of machines.values()) {
    const group = groups.get(String(fitting)) ?? { kinds: fitting, slots: 0, index: groups.size };
    group.slots += freeSlots(entry);
    groups.set(String(fitting), group);
    groupOf.set(entry.machine.uri, group);
  }
  const placed = builds.map((build) => {
    const group = groupOf.get(build.on);
    if (!group) return build;
    group.slots++;
    return { ...build, on: group.index };
  });
  return { listed: [...groups.values()].map(({ index: _, ...group }) => group), builds: placed };
}

function areSame(a: Needs, b: Needs): boolean {
  return (
    a.system === b.system &&
    a.features.length === b.features.length &&
    a.features.every((each) => b.features.includes(each))
  );
}

function inSeconds(ms: number | undefined): number | undefined {
  return ms === undefined ? undefined : Math.ceil(ms / 1000);
}
