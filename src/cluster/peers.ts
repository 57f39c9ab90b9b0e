import type { Needs } from "../machines/index.ts";
import type { Activity } from "./activity.ts";

/** A scheduler that lost its session has this long to reconnect and lease its slots again. */
export const RECONNECT_GRACE_MS = 2000;

interface Peer {
  missingSince?: number;
  activity?: Activity;
  readonly loads: Map<string, { readonly load: number; readonly serial: number }>;
}

/**
 * Owns what is known of the other schedulers. It merges their periodic reports with the load
 * notifications that arrive in between, which may be newer than a report.
 */
export class Peers {
  readonly #peers = new Map<string, Peer>();

  get activities(): Activity[] {
    return [...this.#peers.values()].flatMap(({ activity }) => activity ?? []);
  }

  loadOn(machine: string): number {
    let total = 0;
    for (const { loads } of this.#peers.values()) total += loads.get(machine)?.load ?? 0;
    return total;
  }

  /**
   * Among the peers that have queued a matching build, the fewest builds that one is running. It is
   * infinite if there is no such peer.
   */
  leastLoadAmong(waitsFor: (needs: Needs) => boolean): number {
    const waitingPeers = [...this.#peers.values()].filter(({ activity }) =>
      activity?.waiting.some(waitsFor),
    );
    return Math.min(
      ...waitingPeers.map(({ loads }) =>
        [...loads.values()].reduce((sum, { load }) => sum + load, 0),
      ),
    );
  }

  noteLoad(id: string, serial: number, machine: string, load: number): void {
    this.#peer(id).loads.set(machine, { load, serial });
  }

  /**
   * Takes the reports of all connected peers. A peer that is missing is forgotten after
   * `RECONNECT_GRACE_MS`, or at once if it had said that it was stopping.
   */
  report(activities: Readonly<Record<string, Activity>>, now: number): void {
    for (const [id, peer] of this.#peers) {
      if (activities[id]) continue;
      peer.missingSince ??= now;
      if (peer.activity?.stopping || now - peer.missingSince >= RECONNECT_GRACE_MS)
        this.#peers.delete(id);
    }
    for (const [id, activity] of Object.entries(activities)) {
      const peer = this.#peer(id);
      // A notification with the report's own serial is kept, since the report may have been taken
      // while that batch was still in flight.
      for (const [machine, { serial }] of peer.loads)
        if (serial < activity.serial) peer.loads.delete(machine);
      for (const [machine, load] of Object.entries(activity.loads))
        if (!peer.loads.has(machine)) peer.loads.set(machine, { load, serial: -1 });
      peer.activity = activity;
      peer.missingSince = undefined;
    }
  }

  #peer(id: string): Peer {
    const peer = this.#peers.get(id) ?? { loads: new Map() };
    this.#peers.set(id, peer);
    return peer;
  }
}
