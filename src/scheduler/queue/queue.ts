import { mismatchReason, type Needs } from "../../machines/index.ts";
import { FifoQueue } from "./fifo-queue.ts";
import { freeSlots, kindOf, type MachineEntry } from "./machine-entry.ts";
import { type Input, place } from "./placement.ts";

/** How often a build lets its slot go to one with more machines to choose from, before it comes first. */
const MAX_PASSED_OVER = 2;

/** As for a jobset in Hydra. */
export const DEFAULT_SHARES = 100;

/** Whoever shares the farm with others: one `nix build`, or one named user of the gateway. */
export class Client {
  running = 0;
  /** Builds started, divided by shares. */
  served = 0;

  constructor(
    readonly name: string,
    public shares = DEFAULT_SHARES,
  ) {}
}

/** The machines that a build may use. An edit replaces the array. */
export interface MachineSet<S> {
  readonly id: number;
  /** Whether pools add their machines to it. */
  readonly withPools?: boolean;
  readonly editedAt?: number;
  readonly entries: readonly S[];
}

export interface Entry<S> {
  readonly machineSet: MachineSet<S>;
  readonly needs: Needs;
  readonly client: Client;
  /** URIs and pools that turned this build down. */
  readonly avoid: readonly string[];
  readonly inputs: readonly Input[];
  /** The URI of the machine that its client has been told of. */
  readonly named?: string;
}

interface Lane<E> {
  readonly client: Client;
  readonly line: FifoQueue<E>;
  passedOver: number;
}

/** Waiting builds that fit the same machines, in one lane per client. */
export class Group<S extends MachineEntry, E> {
  readonly lanes = new Map<Client, Lane<E>>();
  size = 0;
  #source: readonly S[] | undefined;
  #entries: readonly S[] = [];

  constructor(
    readonly key: string,
    readonly machineSet: MachineSet<S>,
    readonly needs: Needs,
    readonly avoid: readonly string[],
  ) {}

  get entries(): readonly S[] {
    if (this.#source !== this.machineSet.entries) {
      this.#source = this.machineSet.entries;
      this.#entries = this.#source.filter(
        (seat) =>
          !mismatchReason(seat.machine, this.needs) &&
          !this.avoid.includes(kindOf(seat)) &&
          !this.avoid.includes(seat.machine.uri),
      );
    }
    return this.#entries;
  }

  builds(): E[] {
    return [...this.lanes.values()].flatMap(({ line }) => [...line.items()]);
  }
}

export interface Assignment<S, E> {
  readonly entry: E;
  readonly seat: S;
}

/** Decides which build goes next, and where. It does no I/O, and its work does not grow with the number waiting. */
export class Queue<S extends MachineEntry, E extends Entry<S>> {
  readonly #groups = new Map<string, Group<S, E>>();
  readonly #groupOf = new Map<E, Group<S, E>>();
  /** `served` of the client last chosen. A newcomer starts here, so that time spent away earns nothing. */
  #now = 0;

  get size(): number {
    return this.#groupOf.size;
  }

  groups(): Group<S, E>[] {
    return [...this.#groups.values()];
  }

  /** The group that such a build would join. It may be empty. */
  groupFor({
    machineSet,
    needs,
    avoid,
  }: Pick<Entry<S>, "machineSet" | "needs" | "avoid">): Group<S, E> {
    const key = JSON.stringify([machineSet.id, needs.system, needs.features.toSorted(), avoid]);
    return this.#groups.get(key) ?? new Group(key, machineSet, needs, avoid);
  }

  add(entry: E, end: "front" | "back" = "back"): void {
    const { client } = entry;
    const group = this.groupFor(entry);
    const lane = group.lanes.get(client) ?? { client, line: new FifoQueue<E>(), passedOver: 0 };
    client.served = Math.max(client.served, this.#now);
    lane.line.add(entry, end);
    group.lanes.set(client, lane);
    group.size++;
    this.#groups.set(group.key, group);
    this.#groupOf.set(entry, group);
  }

  has(entry: E): boolean {
    return this.#groupOf.has(entry);
  }

  /** Says whether the entry was waiting. */
  remove(entry: E): boolean {
    const group = this.#groupOf.get(entry);
    const lane = group?.lanes.get(entry.client);
    if (!group || !lane) return false;
    this.#groupOf.delete(entry);
    lane.line.delete(entry);
    if (lane.line.size === 0) group.lanes.delete(entry.client);
    if (--group.size === 0) this.#groups.delete(group.key);
    return true;
  }

  /** Takes the next build out of the queue and gives it a slot, if any waiting build fits a free one. */
  assign(): Assignment<S, E> | undefined {
    const startable = this.groups().filter((group) =>
      group.entries.some((seat) => freeSlots(seat) > 0),
    );
    let best: Turn<S, E> | undefined;
    for (const group of startable) {
      for (const lane of group.lanes.values())
        if (!best || comesFirst({ group, lane }, best)) best = { group, lane };
    }
    const entry = best?.lane.line.first;
    const seat = best && entry && place(best.group.entries, entry.inputs, entry.named);
    if (!best || !entry || !seat) return undefined;

    for (const group of startable) {
      if (
        group.entries.length >= best.group.entries.length ||
        !group.entries.some(({ slots }) => slots === seat.slots)
      )
        continue;
      for (const lane of group.lanes.values()) lane.passedOver++;
    }
    best.lane.passedOver = 0;
    this.remove(entry);
    this.#now = entry.client.served;
    entry.client.served += 1 / entry.client.shares;
    entry.client.running++;
    seat.slots.load++;
    seat.slots.started++;
    return { entry, seat };
  }

  release({ entry, seat }: Assignment<S, E>): void {
    entry.client.running--;
    seat.slots.load--;
  }

  /** Releases a slot that turned out not to be ours, and charges nobody for it. */
  undo(assignment: Assignment<S, E>): void {
    this.release(assignment);
    assignment.seat.slots.started--;
    assignment.entry.client.served -= 1 / assignment.entry.client.shares;
  }
}

interface Turn<S extends MachineEntry, E> {
  readonly group: Group<S, E>;
  readonly lane: Lane<E>;
}

function comesFirst<S extends MachineEntry, E>(a: Turn<S, E>, b: Turn<S, E>): boolean {
  const overdue = ({ lane }: Turn<S, E>): number =>
    lane.passedOver >= MAX_PASSED_OVER ? lane.passedOver : 0;
  const [one, other] = [a.lane.client, b.lane.client];
  const order =
    overdue(b) - overdue(a) ||
    one.running / one.shares - other.running / other.shares ||
    one.served - other.served ||
    a.group.entries.length - b.group.entries.length;
  return order < 0;
}
