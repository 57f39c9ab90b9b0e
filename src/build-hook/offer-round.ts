import type { OfferReply } from "./protocol.ts";

/**
 * Within a round, the next offer follows at once, or after an `accept` as soon as a new hook has
 * started.
 */
const GAP_MS = { afterAccept: 500, otherwise: 20 };

/**
 * Counts what was left to the local slots in one of Nix's rounds: its run of offers for everything
 * that is ready.
 */
export class OfferRound {
  readonly #declined = new Set<string>();
  #endsAt = 0;

  declinedBefore(drvPath: string, now: number): number {
    if (now > this.#endsAt || this.#declined.has(drvPath)) this.#declined.clear();
    return this.#declined.size;
  }

  record(drvPath: string, reply: OfferReply, now: number): void {
    if (reply === "decline") this.#declined.add(drvPath);
    this.#endsAt = now + (reply === "accept" ? GAP_MS.afterAccept : GAP_MS.otherwise);
  }
}
