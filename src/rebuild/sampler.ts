import type { SavedOutputs } from "../scheduler/index.ts";
import { whyNotComparable } from "./subject.ts";

const MAX_WAITING = 100;
/** A long rebuild that keeps being cancelled wastes a machine's time. */
const MAX_TRIES = 3;

export interface SampledBuild extends Pick<SavedOutputs, "spec" | "infos" | "store"> {
  readonly machine: string;
  tries: number;
}

export interface SamplerDeps {
  share(): number;
  random(): number;
  /** Returns false, and records nothing, if it gave way to other builds and `mayRetry` is set. */
  rebuild(sample: SampledBuild, mayRetry: boolean): Promise<boolean>;
}

/** Owns the builds that were drawn for a rebuild, and rebuilds one at a time. */
export class Sampler {
  readonly #waiting: SampledBuild[] = [];
  #running = false;

  constructor(readonly deps: SamplerDeps) {}

  offer({ spec, status, infos, store, entry }: SavedOutputs): void {
    const { random, share } = this.deps;
    if (status !== "Built" || whyNotComparable(spec.derivation) || random() >= share()) return;
    const sample = { spec, infos, store, machine: entry.machine.uri, tries: 0 };
    if (this.#waiting.push(sample) > MAX_WAITING) this.#waiting.shift();
    if (!this.#running) void this.#run();
  }

  async #run(): Promise<void> {
    this.#running = true;
    for (let next = this.#waiting.shift(); next; next = this.#waiting.shift())
      if (!(await this.deps.rebuild(next, ++next.tries < MAX_TRIES))) this.#waiting.push(next);
    this.#running = false;
  }
}
