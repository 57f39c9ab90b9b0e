import type { BuilderEntry, BuilderSet } from "../builders/machine-registry.ts";
import { explainNoMachine } from "../explain.ts";
import type { Kill } from "../load/killed-builds.ts";
import type { Dispatcher, SlotGrant, SlotRequest, WaitReason } from "../queue/dispatcher.ts";
import { freeSlots, poolOrUri, takesBuilds } from "../queue/machine-entry.ts";
import { hasMoreMemory, largestMachines } from "../queue/machine-size.ts";
import type { BuildKind } from "../queue/queue.ts";
import { kindOf } from "./build-context.ts";
import type { BuildTask } from "./build-task.ts";

/** Finds slots for one task. It owns the memory of which machines have failed that task. */
export class SlotFinder {
  /** Machines and pools that it never goes back to, with their reasons. */
  readonly refusals = new Map<string, string>();
  /** Machines that broke it off. It goes back to one only if nothing else is left. */
  readonly suspects = new Set<string>();
  /** Set if this build or an earlier one of its package has run out of memory. */
  kill: Pick<Kill, "machine" | "memoryBytes"> | undefined;

  constructor(
    readonly task: BuildTask,
    readonly dispatcher: Dispatcher,
    readonly reconnectGraceMs: number,
  ) {}

  /** The machines that fit and have not failed the task. */
  remaining(): readonly BuilderEntry[] {
    const kind = this.#kind(this.task.context.machineSet, this.suspects);
    return this.dispatcher.queue.groupFor(kind).entries;
  }

  /** Waits for a slot, and throws if no machine is left. */
  async next(): Promise<SlotGrant> {
    const { spec, context, progress } = this.task;
    const { machineSet, fallback } = context;
    const larger = this.#largerThanKilledOn();
    const largerGrant = larger.length > 0 && (await this.#wait(this.#only(larger), true));
    if (largerGrant) return largerGrant;

    const hasChoice = this.suspects.size > 0 && this.remaining().some(takesBuilds);
    const grant =
      (hasChoice && (await this.#wait(this.#kind(machineSet, this.suspects), true))) ||
      (await this.#wait(this.#kind(machineSet), fallback !== undefined));
    if (grant) return grant;

    const reasons = explainNoMachine(machineSet, this.dispatcher.pools, spec.needs, this.refusals);
    if (fallback) progress.warn(`building '${spec.drvPath}' locally, because ${reasons}`);
    const localGrant = fallback && (await this.#wait(this.#kind(fallback()), false));
    if (!localGrant) throw new Error(reasons);
    return localGrant;
  }

  /**
   * The machines that could take the task in place of this one. A pool does not grow for a build
   * that shuns one of its machines, so another of the same pool must have a free slot now.
   */
  alternativesTo({ machine, pool }: BuilderEntry): BuilderEntry[] {
    return this.remaining().filter(
      (other) =>
        other.machine.uri !== machine.uri &&
        (pool !== undefined && other.pool === pool ? freeSlots(other) > 0 : takesBuilds(other)),
    );
  }

  /** Whether another machine, or a machine that another pool would launch, could take the task. */
  canLeave(entry: BuilderEntry): boolean {
    const pools = this.dispatcher.poolsFor(this.#otherPoolsThan(entry));
    return this.alternativesTo(entry).length > 0 || pools.some(({ problem }) => !problem);
  }

  /** Waits for a slot on the largest other machine. Returns nothing if no other is left. */
  async nextLargest(killedOn: BuilderEntry): Promise<SlotGrant | undefined> {
    for (;;) {
      const largest = largestMachines(this.alternativesTo(killedOn));
      if (largest.length === 0) break;
      const grant = await this.#wait(this.#only(largest), true);
      if (grant) return grant;
      for (const { machine } of largest) this.suspects.add(machine.uri);
    }
    return this.canLeave(killedOn) ? this.#wait(this.#otherPoolsThan(killedOn), true) : undefined;
  }

  #largerThanKilledOn(): BuilderEntry[] {
    const tooLittle = this.kill?.memoryBytes;
    if (tooLittle === undefined) return [];
    return this.remaining().filter(
      (entry) => takesBuilds(entry) && hasMoreMemory(entry, tooLittle),
    );
  }

  /** Keeps the task to these machines, and to others that their pools launch. */
  #only(chosen: readonly BuilderEntry[]): BuildKind<BuilderEntry> {
    const { machineSet } = this.task.context;
    const allowed = new Set(chosen.flatMap((entry) => [entry.machine.uri, poolOrUri(entry)]));
    const all = [
      ...machineSet.entries.map(({ machine }) => machine.uri),
      ...this.dispatcher.pools.map(({ name }) => name),
    ];
    return this.#kind(
      machineSet,
      all.filter((name) => !allowed.has(name)),
    );
  }

  #otherPoolsThan({ pool }: BuilderEntry): BuildKind<BuilderEntry> {
    const { machineSet } = this.task.context;
    const listed = machineSet.entries.filter((entry) => entry.pool === undefined);
    const uris = listed.map(({ machine }) => machine.uri);
    return this.#kind(machineSet, pool === undefined ? uris : [...uris, pool]);
  }

  #kind(machineSet: BuilderSet, avoided: Iterable<string> = []): BuildKind<BuilderEntry> {
    const { context, spec, background } = this.task;
    const avoid = [...this.refusals.keys(), ...avoided];
    return kindOf({ ...context, machineSet, background }, spec.needs, avoid);
  }

  #wait(kind: BuildKind<BuilderEntry>, hasFallback: boolean): Promise<SlotGrant | undefined> {
    const { context, largestInputs, attempts, progress, signal } = this.task;
    const request = {
      ...kind,
      client: context.client,
      inputs: largestInputs,
      urgency: this.task,
      expectedRun: () => this.task.expectedRun(),
      preferred: attempts === 0 ? this.task.preferred : undefined,
      killedOn: this.kill?.machine,
      hasFallback,
      ...yieldingOf(this.task),
      signal,
      onWait: (reason: WaitReason) => progress.waiting(...this.#describeWait(kind, reason)),
    };
    return this.dispatcher.acquire(request, attempts > 0 ? "front" : "back");
  }

  #describeWait(kind: BuildKind<BuilderEntry>, reason: WaitReason): [string, "short" | "long"] {
    const { dispatcher } = this;
    const { entries } = dispatcher.queue.groupFor(kind);
    const pool = dispatcher.poolsFor(kind).find(({ problem }) => !problem);
    const grace = `for up to ${this.reconnectGraceMs / 1000} s (reconnectGrace)`;
    if (reason === "reconnect") return [`a machine to come back, ${grace}`, "long"];
    if (dispatcher.leases.away) return ["the database", "long"];
    if (entries.some(takesBuilds)) return ["a free slot", "short"];
    if (pool) return [`a machine of pool '${pool.name}' to boot`, "long"];
    const drained = entries.some(({ slots }) => slots.drained);
    return drained ? ["a drained machine to be resumed", "long"] : ["a machine to answer", "short"];
  }
}

/** How the dispatcher asks a task for its slot. */
export function yieldingOf(task: BuildTask): Pick<SlotRequest, "isInBackground" | "onWanted"> {
  return { isInBackground: () => task.background, onWanted: () => task.yieldSlot() };
}
