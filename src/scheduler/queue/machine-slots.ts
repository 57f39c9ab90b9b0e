/**
 * Owns the count of one machine's slots. Every line of a machines list that names the same URI
 * shares it, and each may allow a different number of jobs.
 */
export class MachineSlots {
  /** For each slot that is taken, when its build should end, or 0 if that is not known. */
  readonly #expectedEnds: number[] = [];
  #takenByPeers = 0;
  #reserved = 0;
  #withheld = 0;
  #started = 0;
  #inUse = 0;
  /** Whether the machine is on its way out of its pool. */
  leaving = false;
  /** Whether an operator has taken the machine out of use. */
  drained = false;

  /** Slots that this scheduler's builds hold. */
  get taken(): number {
    return this.#expectedEnds.length;
  }

  /** Slots that are held by any scheduler, or reserved. */
  get load(): number {
    return this.taken + this.#takenByPeers + this.#reserved;
  }

  /** Builds that the machine has been given so far. */
  get started(): number {
    return this.#started;
  }

  /** Builds that have given their slot back and are still copying outputs from the machine. */
  get downloading(): number {
    return this.#inUse - this.taken;
  }

  /** Whether any build or download of this scheduler needs the machine. */
  get busy(): boolean {
    return this.#inUse > 0;
  }

  /** When the last of this scheduler's builds here should end, or 0 if that is known of none. */
  get busyUntil(): number {
    return Math.max(0, ...this.#expectedEnds);
  }

  /** `maxBuilds` is how many builds the machine may take in its whole life. */
  free(maxJobs: number, maxBuilds = Number.POSITIVE_INFINITY): number {
    const buildsLeft = maxBuilds - this.#started - this.#reserved;
    return Math.max(0, Math.min(maxJobs - this.load - this.#withheld, buildsLeft));
  }

  take(expectedEnd = 0): void {
    this.occupy(expectedEnd);
    this.#started++;
  }

  /** Like `take`, for a build that the machine was given earlier. */
  occupy(expectedEnd = 0): void {
    this.#expectedEnds.push(expectedEnd);
    this.#inUse++;
  }

  /** Frees a slot. Its build goes on using the machine until `finish`. */
  release(expectedEnd = 0): void {
    this.#expectedEnds.splice(this.#expectedEnds.indexOf(expectedEnd), 1);
  }

  finish(): void {
    this.#inUse--;
  }

  /** Reverses `take`, for a slot that another scheduler turned out to have. */
  undo(expectedEnd?: number): void {
    this.release(expectedEnd);
    this.finish();
    this.#started--;
  }

  /** Keeps a slot for a build that is about to join the queue. Returns the way to end that. */
  reserve(): () => void {
    this.#reserved++;
    return () => void this.#reserved--;
  }

  /** Leaves a slot to another scheduler for a moment. Returns the way to end that. */
  withhold(): () => void {
    this.#withheld++;
    return () => void this.#withheld--;
  }

  /** Applies what is known of other schedulers: their builds now, and the builds of all so far. */
  observePeers(load: number, started = 0): void {
    this.#takenByPeers = load;
    this.#started = Math.max(this.#started, started);
  }
}
