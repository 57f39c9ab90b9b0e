import type { Machine, MachineList } from "../../machines/index.ts";
import type { Roster } from "../queue/queue.ts";
import { type Seat, Slots } from "../queue/seat.ts";
import type { Settings } from "../settings.ts";
import { Builder } from "./builder.ts";
import type { LocalNix } from "./local-nix.ts";
import { MachinesSource } from "./machines-source.ts";
import { nixKey, routeKey, routeTo } from "./route.ts";

/** How long a list that no build uses is remembered, with the health of its machines. */
const FORGET_MS = 10 * 60_000;

export interface FarmSeat extends Seat {
  readonly builder: Builder;
}

export interface FarmRoster extends Roster<FarmSeat> {
  /** Entries of the list that were left out. */
  readonly problems: readonly string[];
}

interface Source {
  read(): MachineList;
}

interface Listing {
  readonly roster: { readonly id: number; seats: readonly FarmSeat[]; problems: readonly string[] };
  readonly source: Source;
  readonly nix: LocalNix;
  list?: MachineList;
  usedAt: number;
}

interface Listener {
  /** A list was edited. */
  changed(): void;
  health(builder: Builder): void;
}

/** Every machine that anyone has named. Lists that name the same machine share its slots, sessions and health. */
export class Farm {
  readonly #settings: () => Settings;
  readonly #listener: Listener;
  readonly #listings = new Map<string, Listing>();
  readonly #builders = new Map<string, Builder>();
  readonly #slots = new Map<string, Slots>();
  #nextId = 0;

  constructor(settings: () => Settings, listener: Listener) {
    this.#settings = settings;
    this.#listener = listener;
  }

  /** The machines of a `builders` value, as its files stand now. */
  roster(builders: string, localSystem: string, nix: LocalNix): FarmRoster {
    return this.#listed([builders, localSystem], nix, () => new MachinesSource(builders, localSystem));
  }

  rosterOf(machine: Machine, nix: LocalNix): FarmRoster {
    const list = { machines: [machine], problems: [] };
    return this.#listed([machine], nix, () => ({ read: () => list }));
  }

  /** Looks for edits to the lists in use, and forgets those that have long been out of use. */
  refresh(inUse: ReadonlySet<FarmRoster>): void {
    const now = Date.now();
    for (const [key, listing] of this.#listings) {
      if (inUse.has(listing.roster)) listing.usedAt = now;
      if (now - listing.usedAt < FORGET_MS) this.#read(listing);
      else if (this.#listings.delete(key)) this.#sweep();
    }
  }

  close(): void {
    for (const builder of this.#builders.values()) builder.close();
  }

  #listed(identity: unknown[], nix: LocalNix, source: () => Source): FarmRoster {
    const key = JSON.stringify(identity) + nixKey(nix);
    const roster = { id: this.#nextId++, seats: [], problems: [] };
    const listing = this.#listings.get(key) ?? { roster, source: source(), nix, usedAt: 0 };
    listing.usedAt = Date.now();
    this.#listings.set(key, listing);
    this.#read(listing);
    return listing.roster;
  }

  #read(listing: Listing): void {
    const list = listing.source.read();
    if (list === listing.list) return;
    listing.list = list;
    listing.roster.problems = list.problems;
    listing.roster.seats = list.machines.map((machine) => this.#seat(machine, listing.nix));
    this.#sweep();
    this.#listener.changed();
  }

  #seat(machine: Machine, nix: LocalNix): FarmSeat {
    const key = routeKey(machine, nix);
    const builder =
      this.#builders.get(key) ??
      new Builder(machine.uri, () => routeTo(machine, nix, this.#settings()), this.#listener.health);
    const slots = this.#slots.get(machine.uri) ?? new Slots();
    this.#builders.set(key, builder);
    this.#slots.set(machine.uri, slots);
    return { machine, builder, slots };
  }

  #sweep(): void {
    const seats = [...this.#listings.values()].flatMap(({ roster }) => roster.seats);
    const listed = new Set(seats.flatMap(({ builder, slots }) => [builder, slots]));
    for (const [key, builder] of this.#builders)
      if (!listed.has(builder) && this.#builders.delete(key)) builder.retire();
    for (const [uri, slots] of this.#slots) if (!listed.has(slots) && slots.load === 0) this.#slots.delete(uri);
  }
}
