import type { SavedOutputs } from "../scheduler/index.ts";
import type { Clock } from "../time/index.ts";
import { whyNotComparable } from "./subject.ts";

const MAX_WAITING = 100;
const MAX_WAIT_MS = 60 * 60_000;
const PAUSE_MS = 1000;

export interface SampledBuild extends Pick<SavedOutputs, "spec" | "infos" | "store"> {
  readonly machine: string;
  readonly takenAt: number;
  /** How often it has given way to other builds. */
  tries: number;
}

export interface SamplerDeps {
  readonly clock: Clock;
  share(): number;
  random(): number;
  /** Returns false, and records nothing, if it should be tried again. */
  rebuild(sample: SampledBuild): Promise<boolean>;
}

/** Owns the builds that were drawn for a rebuild, and rebuilds one at a time. */
export class Sampler {
  readonly #waiting: SampledBuild[] = [];
  #running = false;

  constructor(readonly deps: SamplerDeps) {}

  offer({ spec, status, infos, store, entry }: SavedOutputs): void {
    const { clock, random, share } = this.deps;
    if (status !== "Built" || whyNotComparable(spec.derivation) || random() >= share()) return;
    const sample = {
      spec,
      infos,
      store,
      machine: entry.machine.uri,
      takenAt: clock.now(),
      tries: 0,
    };
    if (this.#waiting.push(sample) > MAX_WAITING) this.#waiting.shift();
    if (!this.#running) void this.#run();
  }

  async #run(): Promise<void> {
    this.#running = true;
    const { clock, rebuild } = this.deps;
    for (let next = this.#waiting.shift(); next; next = this.#waiting.shift()) {
      if (clock.now() - next.takenAt > MAX_WAIT_MS || (await rebuild(next))) continue;
      this.#waiting.push(next);
      await clock.sleep(PAUSE_MS);
    }
    this.#running = false;
  }
}
