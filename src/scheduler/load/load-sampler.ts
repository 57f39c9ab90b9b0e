import type { Machine } from "../../machines/index.ts";
import { backoffMs, waitAtMost } from "../../time/index.ts";
import type { BuilderEntry } from "../builders/machine-registry.ts";
import { takesBuilds } from "../queue/machine-entry.ts";
import type { Settings } from "../settings.ts";
import type { MachineCondition, Overload } from "./machine-condition.ts";
import { parseSample, sampleScript } from "./readings.ts";

/** Starts are spread over the second, since each may spawn an `ssh` while offers are waiting. */
const STARTS_PER_TICK = 20;
const START_GAP_MS = 50;
const MAX_IN_FLIGHT = 64;
/** How long after its last build a machine is still sampled. No idle login is kept for longer. */
const AFTER_USE_MS = 5 * 60_000;
/** A machine that has never answered may have a forced command that does not end. */
const NEVER_ANSWERED = { firstMs: 10 * 60_000, longestMs: 24 * 3_600_000, factor: 4 };
const LONGEST_BACKOFF_MS = 10 * 60_000;
const MAX_MEASURED = 32;
const MEASURE_WAIT_MS = 3000;

interface Schedule {
  dueAt: number;
  usedAt: number;
  /** `MachineSlots.started` at the last tick. */
  started: number;
  failures: number;
  answered: boolean;
  store: string | undefined;
  running: Promise<void> | undefined;
}

/** Decides which machines are sampled and when, and owns the samples that are under way. */
export class LoadSampler {
  readonly #schedules = new WeakMap<MachineCondition, Schedule>();
  #inFlight = 0;

  /** `onChange` is called when a sample changes the causes for which a machine is used last. */
  constructor(
    readonly settings: () => Pick<Settings, "clock" | "load">,
    readonly onChange: (machine: string, overloads: readonly Overload[]) => void,
  ) {}

  /**
   * To be called once a second. Machines are sampled over logins that builds have left open. One
   * that is used last may never get another build, so it is logged in to while the farm has work.
   */
  tick(entries: readonly BuilderEntry[], hasWork: boolean): void {
    const { clock, load } = this.settings();
    if (!load?.intervalMs) {
      for (const { condition } of entries) condition.forget();
      return;
    }
    const now = clock.now();
    const due = new Map<Schedule, BuilderEntry>();
    for (const entry of entries) {
      const schedule = this.#advance(entry, now);
      const { builder, condition } = entry;
      if (schedule.running || now < schedule.dueAt || !builder.up) continue;
      const isAvoided = condition.overloads.length > 0 && takesBuilds(entry);
      if (builder.hasLogin && now - schedule.usedAt < AFTER_USE_MS) due.set(schedule, entry);
      else if (hasWork && isAvoided && !due.has(schedule)) due.set(schedule, entry);
    }
    const room = Math.max(0, Math.min(STARTS_PER_TICK, MAX_IN_FLIGHT - this.#inFlight));
    const oldest = [...due].sort(([a], [b]) => a.dueAt - b.dueAt).slice(0, room);
    for (const [index, [, entry]] of oldest.entries()) {
      const mayLogIn = hasWork && entry.condition.overloads.length > 0;
      clock.after(index * START_GAP_MS, () => void this.#sample(entry, mayLogIn));
    }
  }

  /** Finds out how much memory machines have, where that is not known. It waits only briefly. */
  async measureMemory(entries: readonly BuilderEntry[]): Promise<void> {
    const { clock, load } = this.settings();
    if (!load?.intervalMs) return;
    const unknown = entries
      .filter((entry) => takesBuilds(entry) && entry.condition.memoryBytes === undefined)
      .filter((entry) => this.#scheduleOf(entry).dueAt <= clock.now())
      .sort((a, b) => b.machine.maxJobs - a.machine.maxJobs)
      .slice(0, MAX_MEASURED);
    const samples = unknown.map((entry) => this.#sample(entry, true));
    await waitAtMost(clock, MEASURE_WAIT_MS, Promise.all(samples));
  }

  #advance(entry: BuilderEntry, now: number): Schedule {
    const { slots, condition } = entry;
    const schedule = this.#scheduleOf(entry);
    // Short builds can come and go between two ticks.
    const startedSince = Math.min(slots.started - schedule.started, entry.machine.maxJobs);
    const builds = Math.max(slots.load, startedSince);
    schedule.started = slots.started;
    if (builds > 0) schedule.usedAt = now;
    condition.advance(now, builds);
    return schedule;
  }

  #scheduleOf({ condition, machine }: BuilderEntry): Schedule {
    const schedule = this.#schedules.get(condition) ?? {
      dueAt: 0,
      usedAt: Number.NEGATIVE_INFINITY,
      started: 0,
      failures: 0,
      answered: false,
      store: namedStore(machine),
      running: undefined,
    };
    this.#schedules.set(condition, schedule);
    return schedule;
  }

  #sample(entry: BuilderEntry, mayLogIn: boolean): Promise<void> | undefined {
    const schedule = this.#scheduleOf(entry);
    if (schedule.running || !(mayLogIn || entry.builder.hasLogin)) return schedule.running;
    this.#inFlight++;
    schedule.running = this.#read(entry, schedule).finally(() => {
      this.#inFlight--;
      schedule.running = undefined;
    });
    return schedule.running;
  }

  async #read({ builder, condition }: BuilderEntry, schedule: Schedule): Promise<void> {
    const output = await builder.runScript(sampleScript(schedule.store));
    const sample = output === undefined ? undefined : parseSample(output);
    const { clock, load } = this.settings();
    if (!load?.intervalMs) return;
    const now = clock.now();
    if (!sample) {
      const backoff = schedule.answered
        ? { firstMs: load.intervalMs, longestMs: LONGEST_BACKOFF_MS }
        : NEVER_ANSWERED;
      schedule.dueAt = now + backoffMs(backoff, ++schedule.failures);
      return;
    }
    schedule.dueAt = now + load.intervalMs;
    schedule.failures = 0;
    schedule.answered = true;
    schedule.store ??= sample.store;
    const causes = (): string => condition.overloads.map(({ cause }) => cause).join();
    const before = causes();
    condition.record(sample.readings, now, load);
    if (causes() !== before) this.onChange(builder.uri, condition.overloads);
  }
}

/** The store that a machine's entry names. Otherwise the builder's own settings decide. */
function namedStore({ address }: Machine): string | undefined {
  return (address.kind === "ssh" ? address.remoteStore : address.store) || undefined;
}
