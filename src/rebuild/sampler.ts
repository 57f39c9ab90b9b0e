import type { SavedOutputs } from "../scheduler/index.ts";
import type { Clock, Timer } from "../time/index.ts";
import { whyNotComparable } from "./subject.ts";

const CHECK_MS = 500;
const MAX_WAITING = 100;
const MAX_WAIT_MS = 60 * 60_000;
/** A long rebuild that keeps being cancelled wastes a machine's time. */
const MAX_TRIES = 3;

export interface Sample extends Pick<SavedOutputs, "spec" | "infos" | "store"> {
  readonly machine: string;
  readonly takenAt: number;
  tries: number;
}

export interface SamplerDeps {
  readonly clock: Clock;
  share(): number;
  random(): number;
  /** False while it should wait for an idle slot. */
  isReady(sample: Sample): boolean;
  /** Returns false, and records nothing, if it gave way to other builds and `mayRetry` is set. */
  rebuild(sample: Sample, mayRetry: boolean): Promise<boolean>;
}

/** Owns the builds that were drawn for a rebuild, and starts one at a time when a slot is idle. */
export class Sampler {
  #waiting: Sample[] = [];
  #running = false;
  #timer: Timer | undefined;

  constructor(readonly deps: SamplerDeps) {}

  offer({ spec, status, infos, store, entry }: SavedOutputs): void {
    const { clock, random, share } = this.deps;
    if (status !== "Built" || whyNotComparable(spec.derivation) || random() >= share()) return;
    this.#add({ spec, infos, store, machine: entry.machine.uri, takenAt: clock.now(), tries: 0 });
  }

  clear(): void {
    this.#waiting = [];
  }

  #add(sample: Sample): void {
    this.#waiting = [...this.#waiting, sample].slice(-MAX_WAITING);
    this.#timer ??= this.deps.clock.every(CHECK_MS, () => void this.#startNext());
  }

  async #startNext(): Promise<void> {
    if (this.#running) return;
    const { clock, isReady, rebuild } = this.deps;
    this.#waiting = this.#waiting.filter(({ takenAt }) => clock.now() - takenAt < MAX_WAIT_MS);
    if (this.#waiting.length === 0) {
      this.#timer?.cancel();
      this.#timer = undefined;
    }
    const sample = this.#waiting.find(isReady);
    if (!sample) return;
    this.#waiting = this.#waiting.filter((other) => other !== sample);
    this.#running = true;
    const done = await rebuild(sample, ++sample.tries < MAX_TRIES);
    this.#running = false;
    if (!done) this.#add(sample);
  }
}
