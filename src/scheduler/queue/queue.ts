import { mismatchReason, type Needs } from "../../machines/index.ts";
import type { Client } from "./client.ts";
import { freeSlots, type MachineEntry, type MachineSet, poolOrUri } from "./machine-entry.ts";
import { type Candidate, rankOf, type Urgency } from "./order.ts";
import type { MachineChoice, PathHolders, PlacementRequest } from "./placement.ts";
import { DEFAULT_POLICY, type QueuePolicy } from "./policy.ts";
import { PriorityQueue } from "./priority-queue.ts";

/** What decides which machines a build can use. */
export interface BuildKind<M> {
  readonly machineSet: MachineSet<M>;
  readonly needs: Needs;
  /** The URIs and pools that it must stay away from. */
  readonly avoid: readonly string[];
  /** These two are as in `BuildContext`. */
  readonly only?: string | undefined;
  readonly background?: boolean | undefined;
}

export interface QueuedBuild<M> extends BuildKind<M>, PlacementRequest {
  readonly client: Client;
  /** Builds without it are first in, first out. After it changes, call `Queue.reorder`. */
  readonly urgency?: Urgency;
}

export interface Assignment<M, B> extends MachineChoice<M> {
  readonly build: B;
  readonly expectedEnd?: number | undefined;
}

/** One client's waiting builds of one kind. */
class ClientQueue<M extends MachineEntry, B extends QueuedBuild<M>> implements Candidate {
  readonly builds = new PriorityQueue<B>(
    ({ urgency }) => (urgency ? rankOf(urgency) : 0),
    ({ urgency }) => urgency?.bump ?? 0,
  );
  passedOver = 0;

  constructor(
    readonly client: Client,
    readonly group: BuildGroup<M, B>,
  ) {}

  get choices(): number {
    return this.group.entries.length;
  }

  get bump(): number {
    return this.builds.first?.urgency?.bump ?? 0;
  }

  get rank(): number {
    return this.builds.firstRank;
  }

  get priority(): number {
    return this.rank === Infinity ? Infinity : (this.builds.first?.urgency?.priority ?? 0);
  }
}

/** Holds the waiting builds of one kind, in one queue per client. */
export class BuildGroup<M extends MachineEntry, B extends QueuedBuild<M>> implements BuildKind<M> {
  readonly queues = new Map<Client, ClientQueue<M, B>>();
  size = 0;
  #listed: readonly M[] | undefined;
  #fitting: readonly M[] = [];

  constructor(
    readonly key: string,
    readonly machineSet: MachineSet<M>,
    readonly needs: Needs,
    readonly avoid: readonly string[],
    readonly only?: string,
    readonly background?: boolean,
  ) {}

  /** The machines that fit, whether or not they are up or free. */
  get entries(): readonly M[] {
    if (this.#listed !== this.machineSet.entries) {
      this.#listed = this.machineSet.entries;
      this.#fitting = this.#listed.filter((entry) => this.#fits(entry));
    }
    return this.#fitting;
  }

  builds(): B[] {
    return [...this.queues.values()].flatMap(({ builds }) => [...builds.items()]);
  }

  #fits(entry: M): boolean {
    if (this.only !== undefined && entry.machine.uri !== this.only) return false;
    const avoided = this.avoid.includes(poolOrUri(entry)) || this.avoid.includes(entry.machine.uri);
    return !avoided && !mismatchReason(entry.machine, this.needs);
  }
}

/**
 * Owns the waiting builds, and takes slots for them as its policy says. It does no I/O, and its
 * work grows only with the logarithm of the number of waiting builds.
 */
export class Queue<M extends MachineEntry, B extends QueuedBuild<M>> {
  readonly #groups = new Map<string, BuildGroup<M, B>>();
  readonly #groupOf = new Map<B, BuildGroup<M, B>>();
  /** `served` of the client last chosen. A newcomer starts here, so time away earns nothing. */
  #latestServed = 0;

  constructor(
    readonly paths: PathHolders,
    readonly policy: QueuePolicy = DEFAULT_POLICY,
  ) {}

  get size(): number {
    return this.#groupOf.size;
  }

  groups(): BuildGroup<M, B>[] {
    return [...this.#groups.values()];
  }

  /** The group that such a build would join. It may be empty. */
  groupFor({ machineSet, needs, avoid, only, background }: BuildKind<M>): BuildGroup<M, B> {
    const { system, features } = needs;
    const key = JSON.stringify([
      machineSet.id,
      system,
      features.toSorted(),
      avoid,
      only,
      !!background,
    ]);
    return this.#groups.get(key) ?? new BuildGroup(key, machineSet, needs, avoid, only, background);
  }

  /** The machine that a build would get now, among those that fit it. */
  place(entries: readonly M[], request: PlacementRequest = { inputs: [] }): M | undefined {
    return this.policy.place(entries, request, this.paths)?.entry;
  }

  add(build: B, end: "front" | "back" = "back"): void {
    const { client } = build;
    const group = this.groupFor(build);
    const queue = group.queues.get(client) ?? new ClientQueue(client, group);
    client.served = Math.max(client.served, this.#latestServed);
    queue.builds.add(build, end);
    group.queues.set(client, queue);
    group.size++;
    this.#groups.set(group.key, group);
    this.#groupOf.set(build, group);
  }

  /** To be called when the urgency of waiting builds has changed. */
  reorder(): void {
    for (const { queues } of this.#groups.values())
      for (const { builds } of queues.values()) builds.reorder();
  }

  has(build: B): boolean {
    return this.#groupOf.has(build);
  }

  /** Says whether the build was waiting. */
  remove(build: B): boolean {
    const group = this.#groupOf.get(build);
    const queue = group?.queues.get(build.client);
    if (!group || !queue) return false;
    this.#groupOf.delete(build);
    queue.builds.delete(build);
    if (queue.builds.size === 0) group.queues.delete(build.client);
    if (--group.size === 0) this.#groups.delete(group.key);
    return true;
  }

  /** Takes the next build out of the queue and gives it a slot, if any fits a free one. */
  assign(): Assignment<M, B> | undefined {
    const ready = this.groups().filter(({ entries }) =>
      entries.some((entry) => freeSlots(entry) > 0),
    );
    const foreground = ready.filter(({ background }) => !background);
    const groups = foreground.length > 0 ? foreground : ready;
    const candidates = groups.flatMap(({ queues }) => [...queues.values()]);
    if (candidates.length === 0) return undefined;
    const winner = candidates.reduce((best, next) =>
      this.policy.comesFirst(next, best) ? next : best,
    );
    const build = winner.builds.first;
    const placement = build && this.policy.place(winner.group.entries, build, this.paths);
    if (!build || !placement) return undefined;
    const { entry } = placement;

    for (const group of new Set(candidates.map((candidate) => candidate.group))) {
      if (group.entries.length >= winner.choices) continue;
      if (!group.entries.some(({ slots }) => slots === entry.slots)) continue;
      for (const queue of group.queues.values()) queue.passedOver++;
    }
    winner.passedOver = 0;
    this.remove(build);
    this.#latestServed = build.client.served;
    build.client.served += 1 / build.client.shares;
    build.client.running++;
    const expectedEnd = build.expectedRun?.()?.end;
    entry.slots.take(expectedEnd);
    return { ...placement, build, expectedEnd };
  }

  release({ build, entry, expectedEnd }: Assignment<M, B>): void {
    build.client.running--;
    entry.slots.release(expectedEnd);
  }

  /** Reverses an assignment whose slot turned out not to be ours, and charges nobody for it. */
  undo({ build, entry, expectedEnd }: Assignment<M, B>): void {
    build.client.running--;
    build.client.served -= 1 / build.client.shares;
    entry.slots.undo(expectedEnd);
  }
}
