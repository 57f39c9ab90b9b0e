import type { Machine, MachineList } from "../../machines/index.ts";
import { type LocalNix, OWN_STORE_SETTINGS, withSettings } from "../../stores/index.ts";
import type { RunningBuild } from "../detached/running-build.ts";
import { MachineCondition } from "../load/machine-condition.ts";
import type { MachineEntry, MachineSet } from "../queue/machine-entry.ts";
import { MachineSlots } from "../queue/machine-slots.ts";
import type { Settings } from "../settings.ts";
import type { Supply } from "../supply.ts";
import { Builder, type BuilderDeps } from "./builder.ts";
import { drainKey } from "./drains.ts";
import { MachinesSource } from "./machines-source.ts";
import {
  type HostConnections,
  nixKey,
  pinnedRouteTo,
  type Route,
  routeKey,
  routeTo,
} from "./route.ts";

/** How long a list that no build uses is remembered, with the health of its machines. */
const FORGET_MS = 10 * 60_000;

/** The way to a provisioned machine is the same for every client. */
const NO_NIX: LocalNix = { daemon: "", env: {}, settings: {} };

export interface BuilderEntry extends MachineEntry {
  readonly builder: Builder;
  readonly condition: MachineCondition;
}

export interface BuilderSet extends MachineSet<BuilderEntry> {
  /** Entries of the list that were left out. */
  readonly problems: readonly string[];
  /** Entries that are in use, but probably do not say what was meant. */
  readonly warnings: readonly string[];
}

interface Source {
  read(): MachineList;
}

interface Listing {
  readonly machineSet: {
    readonly id: number;
    readonly withPools: boolean;
    editedAt?: number;
    entries: readonly BuilderEntry[];
    problems: readonly string[];
    warnings: readonly string[];
  };
  readonly source: Source;
  /** That of the latest client. */
  nix: LocalNix;
  list?: MachineList;
  usedAt: number;
}

interface Listener {
  onListChange(): void;
  onHealthChange(builder: Builder): void;
}

/**
 * Every machine that anyone has named. Lists that name the same machine share its slots, sessions
 * and health.
 */
export class MachineRegistry {
  readonly #settings: () => Settings;
  readonly #listener: Listener;
  readonly #listings = new Map<string, Listing>();
  readonly #builders = new Map<string, Builder>();
  readonly #slots = new Map<string, MachineSlots>();
  readonly #conditions = new WeakMap<MachineSlots, MachineCondition>();
  /** Machines that have adopted builds, and that no list may have named yet. */
  readonly #adopted = new Set<BuilderEntry>();
  #poolEntries = new Map<string, BuilderEntry>();
  #drained: ReadonlySet<string> = new Set();
  #kept: BuilderSet | undefined;
  #nextId = 0;

  constructor(settings: () => Settings, listener: Listener) {
    this.#settings = settings;
    this.#listener = listener;
  }

  /** The machines of a `builders` value, as its files stand now. */
  machineSet(builders: string, localSystem: string, nix: LocalNix): BuilderSet {
    return this.#listed(
      [builders, localSystem],
      nix,
      true,
      () => new MachinesSource(builders, localSystem),
    );
  }

  /** The asking Nix's own store, as the only machine of a list. */
  ownStoreSet(machine: Machine, nix: LocalNix): BuilderSet {
    const list = { machines: [machine], problems: [], warnings: [] };
    return this.#listed([machine], nix, false, () => ({ read: () => list }));
  }

  /** The machine of a build that an earlier scheduler has left. It is known while it is busy. */
  adopt({ machine, pool, instance }: RunningBuild, nix: LocalNix): BuilderEntry {
    const known = this.poolEntries().find((entry) => entry.machine.uri === machine.uri);
    const entry =
      pool === undefined
        ? this.#entry(machine, nix)
        : (known ?? this.#poolEntry({ machine, pool, instance }));
    this.#adopted.add(entry);
    return entry;
  }

  /** Looks for edits to the lists in use, and forgets those that have long been out of use. */
  refresh(inUse: ReadonlySet<BuilderSet>): void {
    const now = this.#settings().clock.now();
    for (const entry of this.#adopted) {
      if (entry.slots.busy) continue;
      this.#adopted.delete(entry);
      if (entry.pool === undefined) this.#dropUnlisted();
      else if (!this.#poolEntries.has(entry.machine.uri)) void entry.builder.close();
    }
    for (const [key, listing] of this.#listings) {
      if (inUse.has(listing.machineSet) || listing.machineSet === this.#kept) listing.usedAt = now;
      if (now - listing.usedAt < FORGET_MS) this.#read(listing);
      else if (this.#listings.delete(key)) this.#dropUnlisted();
    }
  }

  /** Remembers this list even while no build uses it, in place of the one kept so far. */
  keep(machineSet: BuilderSet): void {
    for (const listing of this.#listings.values())
      if (listing.machineSet === this.#kept && this.#kept !== machineSet) listing.usedAt = 0;
    this.#kept = machineSet;
  }

  setDrained(uris: readonly string[]): void {
    this.#drained = new Set(uris.map(drainKey));
    for (const { machine, slots } of this.entries()) slots.drained = this.#isDrained(machine.uri);
    this.#listener.onListChange();
  }

  /** The lines of every list, and the provisioned machines. */
  entries(): BuilderEntry[] {
    return [
      ...new Set([
        ...[...this.#listings.values()].flatMap(({ machineSet }) => machineSet.entries),
        ...this.#poolEntries.values(),
        ...this.#adopted,
      ]),
    ];
  }

  /**
   * The entries that a list would have, with what is known of its machines. Nothing is remembered
   * of it.
   */
  preview(machines: readonly Machine[], nix: LocalNix): BuilderEntry[] {
    const known = this.entries();
    const entries = machines.flatMap((machine) => {
      const same = known
        .filter((entry) => entry.machine.uri === machine.uri)
        .map((entry) => ({ ...entry, machine }));
      return same.length > 0 ? same : this.#entry(machine, nix);
    });
    this.#dropUnlisted();
    return [...entries, ...this.#poolEntries.values()];
  }

  /**
   * Warnings are left out, since they may quote a key's path and the status is served over HTTP.
   */
  problems(): string[] {
    return [
      ...new Set([...this.#listings.values()].flatMap(({ machineSet }) => machineSet.problems)),
    ];
  }

  poolEntries(): BuilderEntry[] {
    const unnamed = [...this.#adopted].filter(
      ({ pool, machine }) => pool !== undefined && !this.#poolEntries.has(machine.uri),
    );
    return [...this.#poolEntries.values(), ...unnamed];
  }

  /**
   * Adds provisioned machines to every list. One that is no longer named is cut off, so that its
   * builds move.
   */
  provide(machines: Supply["machines"]): void {
    const previous = this.#poolEntries;
    const known = new Map(this.poolEntries().map((entry) => [entry.machine.uri, entry]));
    this.#poolEntries = new Map();
    for (const { machine, pool, instance, maxBuilds, leaving } of machines) {
      const entry = this.#poolEntry({ machine, pool, instance, maxBuilds }, known.get(machine.uri));
      entry.slots.leaving = leaving;
      this.#poolEntries.set(machine.uri, entry);
    }
    for (const [uri, { builder }] of previous)
      if (!this.#poolEntries.has(uri)) void builder.close();
    for (const { machineSet } of this.#listings.values()) {
      if (machineSet.withPools)
        machineSet.entries = [
          ...machineSet.entries.filter(({ pool }) => pool === undefined),
          ...this.#poolEntries.values(),
        ];
    }
  }

  async close(): Promise<void> {
    const builders = [
      ...this.#builders.values(),
      ...this.poolEntries().map(({ builder }) => builder),
    ];
    await Promise.all(builders.map((builder) => builder.close()));
  }

  #poolEntry(
    provided: Omit<MachineEntry, "builder" | "slots">,
    known?: BuilderEntry,
  ): BuilderEntry {
    const { uri } = provided.machine;
    const route = (_: LocalNix, host: HostConnections): Route =>
      pinnedRouteTo((this.#poolEntries.get(uri) ?? provided).machine, this.#settings(), host);
    const builder = known?.builder ?? this.#newBuilder(uri, NO_NIX, route);
    const slots = known?.slots ?? new MachineSlots();
    slots.drained = this.#isDrained(uri);
    return { ...provided, builder, slots, condition: this.#conditionOf(slots) };
  }

  #listed(
    identity: unknown[],
    nix: LocalNix,
    withPools: boolean,
    source: () => Source,
  ): BuilderSet {
    const key = JSON.stringify(identity) + nixKey(nix);
    const machineSet = { id: this.#nextId++, withPools, entries: [], problems: [], warnings: [] };
    const listing = this.#listings.get(key) ?? { machineSet, source: source(), nix, usedAt: 0 };
    listing.usedAt = this.#settings().clock.now();
    if (listing.nix !== nix)
      for (const { builder } of listing.machineSet.entries) builder.latestNix = nix;
    listing.nix = nix;
    this.#listings.set(key, listing);
    this.#read(listing);
    return listing.machineSet;
  }

  #read(listing: Listing): void {
    const list = listing.source.read();
    if (list === listing.list) return;
    if (listing.list) listing.machineSet.editedAt = this.#settings().clock.now();
    listing.list = list;
    listing.machineSet.problems = list.problems;
    listing.machineSet.warnings = list.warnings;
    const entries = list.machines.map((machine) =>
      this.#entry(machine, listing.nix, !listing.machineSet.withPools),
    );
    for (const { builder } of entries) builder.latestNix = listing.nix;
    listing.machineSet.entries = listing.machineSet.withPools
      ? [...entries, ...this.#poolEntries.values()]
      : entries;
    this.#dropUnlisted();
    this.#listener.onListChange();
  }

  #entry(machine: Machine, nix: LocalNix, isOwnStore = false): BuilderEntry {
    const key = `${isOwnStore} ${routeKey(machine, nix)}`;
    const route = (client: LocalNix, host: HostConnections): Route =>
      routeTo(
        machine,
        withSettings(client, isOwnStore ? OWN_STORE_SETTINGS : {}),
        this.#settings(),
        host,
      );
    const builder = this.#builders.get(key) ?? this.#newBuilder(machine.uri, nix, route);
    const slots = this.#slots.get(machine.uri) ?? new MachineSlots();
    slots.drained = this.#isDrained(machine.uri);
    this.#builders.set(key, builder);
    this.#slots.set(machine.uri, slots);
    return { machine, builder, slots, condition: this.#conditionOf(slots) };
  }

  /** Entries that share their slots are one machine, whatever the way to it. */
  #conditionOf(slots: MachineSlots): MachineCondition {
    const condition = this.#conditions.get(slots) ?? new MachineCondition();
    this.#conditions.set(slots, condition);
    return condition;
  }

  #newBuilder(uri: string, nix: LocalNix, newRoute: BuilderDeps["newRoute"]): Builder {
    const { onHealthChange } = this.#listener;
    const { clock } = this.#settings();
    const detaches = (): boolean => this.#settings().detach ?? false;
    return new Builder(uri, nix, { clock, newRoute, detaches, onHealthChange });
  }

  #isDrained(uri: string): boolean {
    return this.#drained.has(drainKey(uri));
  }

  #dropUnlisted(): void {
    const listed = new Set(this.entries().flatMap(({ builder, slots }) => [builder, slots]));
    for (const [key, builder] of this.#builders)
      if (!listed.has(builder) && this.#builders.delete(key)) builder.retire();
    for (const [uri, slots] of this.#slots)
      if (!listed.has(slots) && slots.taken === 0) this.#slots.delete(uri);
  }
}
