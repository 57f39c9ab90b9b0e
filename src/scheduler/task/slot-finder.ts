import type { BuilderEntry, BuilderSet } from "../builders/machine-registry.ts";
import { explainNoMachine } from "../explain.ts";
import type { Dispatcher, SlotGrant, WaitReason } from "../queue/dispatcher.ts";
import { takesBuilds } from "../queue/machine-entry.ts";
import type { BuildKind } from "../queue/queue.ts";
import type { BuildTask } from "./build-task.ts";

/** Finds slots for one task. It owns the memory of which machines have failed that task. */
export class SlotFinder {
  /** Machines and pools that it never goes back to, with their reasons. */
  readonly refusals = new Map<string, string>();
  /** Machines that broke it off. It goes back to one only if nothing else is left. */
  readonly suspects = new Set<string>();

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

  #kind(machineSet: BuilderSet, avoided: Iterable<string> = []): BuildKind<BuilderEntry> {
    const avoid = [...this.refusals.keys(), ...avoided];
    return { machineSet, needs: this.task.spec.needs, avoid };
  }

  #wait(kind: BuildKind<BuilderEntry>, hasFallback: boolean): Promise<SlotGrant | undefined> {
    const { context, largestInputs, attempts, progress, signal } = this.task;
    const request = {
      ...kind,
      client: context.client,
      inputs: largestInputs,
      urgency: this.task,
      preferredMachine: attempts === 0 ? this.task.preferredMachine : undefined,
      hasFallback,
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
