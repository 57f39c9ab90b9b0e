import { hostname } from "node:os";
import { type Machine, mismatchReason } from "../machines/index.ts";
import {
  type BuilderEntry,
  isLocalhost,
  type Leases,
  type MachineSlots,
} from "../scheduler/index.ts";
import type { Clock } from "../time/index.ts";
import { Peers } from "./peers.ts";
import { SlotLeases } from "./slot-leases.ts";

/**
 * How long a freed slot is left for a scheduler whose turn it is. A refused slot is not asked for
 * again within this time either.
 */
const WITHHOLD_MS = 100;

export const HOST = hostname();
const onThisHost = (uri: string): string => `${uri} on ${HOST}`;

/** The name that all schedulers use for a machine. A local store's name includes the host. */
function sharedName({ uri, address }: Machine): string {
  return address.kind === "local" || isLocalhost(address) ? onThisHost(uri) : uri;
}

export interface SharedSlotsDeps {
  readonly clock: Clock;
  entries(): readonly BuilderEntry[];
  /** Called when the peers, or their use of a machine, may have changed. */
  onChange(): void;
}

/**
 * Owns the leases and the view of the peers, and keeps the queue's slot counts in step with them.
 * The peers' loads only guide placement: a build starts when its lease is granted.
 */
export class SharedSlots implements Leases {
  readonly leases = new SlotLeases();
  readonly peers = new Peers();
  readonly #withheld = new Map<MachineSlots, Set<() => void>>();
  #slots = new Map<string, MachineSlots>();

  constructor(readonly deps: SharedSlotsDeps) {}

  get away(): boolean {
    return this.leases.mode === "waiting";
  }

  /** Whether another scheduler has a slot on the machine. */
  usedByPeers(uri: string): boolean {
    return this.peers.loadOn(uri) + this.peers.loadOn(onThisHost(uri)) > 0;
  }

  async acquire(entry: BuilderEntry): Promise<(() => void) | undefined> {
    const { machine, maxBuilds, slots } = entry;
    const name = sharedName(machine);
    // A machine list that was just parsed does not have the peers' loads yet.
    const peersLoad = this.peers.loadOn(name);
    slots.observePeers(peersLoad);
    this.#slots.set(name, slots);
    if (peersLoad > 0 && peersLoad + slots.taken > machine.maxJobs) return undefined;
    const release = await this.leases.acquire({
      machine: name,
      maxJobs: machine.maxJobs,
      maxBuilds,
    });
    if (!release) return void this.#withhold(slots);
    return () => {
      release();
      if (this.#isAnothersTurn(machine)) this.#withhold(slots);
    };
  }

  occupy({ machine }: BuilderEntry): () => void {
    return this.leases.occupy({ machine: sharedName(machine), maxJobs: machine.maxJobs });
  }

  noteLoad(peer: string, serial: number, machine: string, load: number): void {
    this.peers.noteLoad(peer, serial, machine, load);
    const slots = this.#slots.get(machine);
    if (!slots) return;
    slots.observePeers(this.peers.loadOn(machine));
    for (const stop of this.#withheld.get(slots) ?? []) stop();
    this.deps.onChange();
  }

  /** Applies what `peers` knows to every machine. */
  refresh(uses: Readonly<Record<string, number>>): void {
    this.#slots = new Map(
      this.deps.entries().map(({ machine, slots }) => [sharedName(machine), slots]),
    );
    for (const [name, slots] of this.#slots) {
      slots.observePeers(this.peers.loadOn(name), uses[name]);
    }
    this.deps.onChange();
  }

  /**
   * Whether a peer waits for this machine and runs no more builds than we do. Without this check, a
   * scheduler with a long queue would refill each slot before any peer heard that it was free.
   */
  #isAnothersTurn(machine: Machine): boolean {
    const least = this.peers.leastLoadAmong((needs) => !mismatchReason(machine, needs));
    return (
      Number.isFinite(least) &&
      least <= Object.values(this.leases.loads()).reduce((sum, load) => sum + load, 0)
    );
  }

  #withhold(slots: MachineSlots): void {
    const offerAgain = slots.withhold();
    const stops = this.#withheld.get(slots) ?? new Set();
    const stop = (): void => {
      timer.cancel();
      offerAgain();
      stops.delete(stop);
      if (stops.size === 0) this.#withheld.delete(slots);
    };
    const timer = this.deps.clock.after(WITHHOLD_MS, () => {
      stop();
      this.deps.onChange();
    });
    this.#withheld.set(slots, stops.add(stop));
  }
}
