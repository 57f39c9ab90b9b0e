import { type StorePath, WireReader } from "../nix/index.ts";
import type { Checkpoint, Notes, RelayConnection } from "../relay/index.ts";
import { knownBytes, type LogPosition } from "../scheduler/index.ts";

/** A relay's notes must fit in its hello. Past this, a successor does not hold all the paths. */
const MAX_NOTED_PATHS = 30_000;
const NOTHING = Buffer.alloc(0);

/**
 * The bytes to and from one client, with the checkpoints that let another scheduler go on with
 * them. That scheduler gets the open request again, and this skips what the client has had.
 */
export class ClientLink {
  readonly reader: WireReader;
  /** What earlier schedulers have noted about this connection. */
  readonly noted: Notes;
  /** What they have noted about the open request. */
  earlier: Notes;
  #replied = 0;
  #notedPaths = 0;

  constructor(readonly relay: RelayConnection) {
    const { connection = {}, request = {} } = relay.notes ?? {};
    this.reader = new WireReader(relay.input);
    this.noted = connection;
    this.earlier = request;
  }

  /** The paths that the connection held in earlier schedulers. */
  get heldPaths(): StorePath[] {
    return Object.keys(this.noted).filter((key) => key.startsWith("/")) as StorePath[];
  }

  noteHeld(paths: readonly StorePath[]): void {
    const noted = paths.slice(0, MAX_NOTED_PATHS - this.#notedPaths);
    this.#notedPaths += noted.length;
    if (noted.length > 0)
      this.note({ connection: Object.fromEntries(noted.map((path) => [path, 1])) });
  }

  note(checkpoint: Checkpoint): void {
    this.relay.write(1, NOTHING, checkpoint);
  }

  /** Sends a part of a reply that would be the same from any scheduler, such as a NAR. */
  send(bytes: Buffer): Promise<void> | undefined {
    const fresh = this.#unsent(bytes);
    if (fresh.length > 0) this.relay.write(1, fresh, { request: { replied: this.#replied } });
    return this.relay.caughtUp();
  }

  /** Sends the rest of a reply, which ends its request. */
  finish(bytes: Buffer = NOTHING, connection?: Notes): Promise<void> | undefined {
    this.relay.write(1, this.#unsent(bytes), { answered: this.reader.consumed, connection });
    this.#replied = 0;
    this.earlier = {};
    return this.relay.caughtUp();
  }

  /** How many of these bytes of a log the client has had. */
  known(bytes: Buffer, position: LogPosition, had = this.earlier[position.build]): number {
    return knownBytes(bytes, position, Number(had ?? 0));
  }

  #unsent(bytes: Buffer): Buffer {
    const known = Math.max(0, Number(this.earlier.replied ?? 0) - this.#replied);
    this.#replied += bytes.length;
    return bytes.subarray(known);
  }
}
