import { backoffMs, type Clock } from "../../time/index.ts";

/** Where the answer has been yes before, a refusal was probably only a command that was cut off. */
const FORGIVEN_REFUSALS = 2;
/** A refusal may have had a passing cause, such as a login that was turned away during a boot. */
const ASK_AGAIN = { firstMs: 60_000, longestMs: 6 * 3_600_000, factor: 4 };

/** Asks a builder that refuses something more and more rarely, so that its log does not fill up. */
export class Refusals {
  /** Refusals in a row. A success sets it below zero, which forgives the next few. */
  #count = 0;
  #askAgainAt = 0;

  constructor(readonly clock: Clock) {}

  get mayAsk(): boolean {
    return this.clock.now() >= this.#askAgainAt;
  }

  note(refused: boolean): void {
    if (refused && !this.mayAsk) return;
    this.#count = refused ? this.#count + 1 : -FORGIVEN_REFUSALS;
    if (this.#count > 0) this.#askAgainAt = this.clock.now() + backoffMs(ASK_AGAIN, this.#count);
  }
}
