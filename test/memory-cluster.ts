import { vi } from "vitest";
import { parseBuilders } from "../src/machines/index.ts";
import { MachineSlots } from "../src/scheduler/queue/machine-slots.ts";

export const NEEDS = { system: "s", features: [] };

/** The report of an idle scheduler, with the given keys changed. */
export function activity(keys) {
  const idle = { serial: 0, stopping: false, supplyVersion: 0 };
  return { ...idle, loads: {}, waiting: [], demand: [], usage: {}, ...keys };
}

/**
 * What the cluster and its slots use of a scheduler. It has one machine, `ssh://m`, with one slot.
 */
export function fakeScheduler(clock) {
  const [machine] = parseBuilders("ssh://m s - 1", { localSystem: "s" }).machines;
  const entry = { machine, slots: new MachineSlots() };
  return {
    entry,
    clock,
    entries: () => [entry],
    onChange() {},
    waiting: () => [],
    demand: () => [],
    outlook() {},
    usage: () => ({}),
    supply: vi.fn(),
    closePools: vi.fn(),
  };
}

/** Stands in for PostgreSQL: slots and the leadership are locks that end with their session. */
export class MemoryBackend {
  locks = new Map();
  activities = new Map();
  supply;
  /** Set to make every call fail. */
  down = false;
  #sessions = 0;

  async connect() {
    if (this.down) throw new Error("down");
    return new MemorySession(this, String(++this.#sessions));
  }
}

class MemorySession {
  /** The updates of each call to `updateLeases`. */
  batches = [];
  /** Runs once, after the next batch has taken effect and before it is answered. */
  beforeReply;

  constructor(backend, id) {
    this.backend = backend;
    this.id = id;
  }

  async updateLeases(updates) {
    this.batches.push(updates);
    const granted = updates.map(({ machine, free, retake, take, maxJobs }) => {
      for (const slot of free) this.backend.locks.delete(`${machine} ${slot}`);
      const slots = [];
      for (let slot = 0; slot < maxJobs && slots.length < retake + take; slot++)
        if (this.#tryLock(`${machine} ${slot}`)) slots.push(slot);
      return slots;
    });
    this.beforeReply?.();
    this.beforeReply = undefined;
    return granted;
  }

  async sync(own, knownSupply) {
    const { down, activities, supply } = this.backend;
    if (down) throw new Error("down");
    if (own) activities.set(this.id, own);
    const peers = Object.fromEntries([...activities].filter(([id]) => id !== this.id));
    return { peers, uses: {}, supply: supply?.version === knownSupply ? null : supply };
  }

  async lead(wanted) {
    const { locks } = this.backend;
    if (locks.get("lead") === this.id) locks.delete("lead");
    return wanted && this.#tryLock("lead");
  }

  async publish(value) {
    this.backend.supply = { version: (this.backend.supply?.version ?? 0) + 1, value };
    return this.backend.supply.version;
  }

  close() {
    const { locks, activities } = this.backend;
    for (const [name, holder] of locks) if (holder === this.id) locks.delete(name);
    activities.delete(this.id);
  }

  #tryLock(name) {
    if (this.backend.locks.has(name)) return false;
    this.backend.locks.set(name, this.id);
    return true;
  }
}
