import pLimit from "p-limit";
import * as z from "zod";
import type { Documents } from "../state/index.ts";
import { type PoolMember, recordSchema } from "./pool-member.ts";

const FORMAT = 1;
const STORED = recordSchema.keyof().options;
const journalSchema = z.object({
  format: z.literal(FORMAT),
  fleet: z.string(),
  members: z.array(recordSchema),
});

export interface FleetState {
  readonly fleet: string;
  readonly members: PoolMember[];
}

/**
 * Owns the stored copy of a fleet's state. EC2's tags say which instances exist, but a listing lags
 * behind a launch. So each change is stored before it is sent to EC2, and the next provisioner
 * repeats unfinished launches with the same client tokens.
 */
export class Journal {
  #written: string | undefined;
  /** The write that has not yet begun. */
  #next: Promise<void> | undefined;
  readonly #oneAtATime = pLimit(1);

  constructor(
    readonly documents: Documents,
    readonly name: string,
  ) {}

  /**
   * Returns nothing for a damaged journal, since instances can be adopted by their tags. Throws if
   * a later version of Drover wrote it.
   */
  async read(): Promise<FleetState | undefined> {
    const stored = await this.documents
      .read(this.name)
      .catch((error) => (error instanceof SyntaxError ? undefined : Promise.reject(error)));
    const format = z.object({ format: z.number() }).safeParse(stored).data?.format ?? FORMAT;
    if (format > FORMAT)
      throw new Error(`the ${this.name} journal was written by a later version of Drover`);
    const state = journalSchema.safeParse(stored).data;
    for (const { stage } of state?.members ?? [])
      if (stage.name === "launching") stage.uncertain = true;
    return state;
  }

  /**
   * Waits for an earlier write, and then stores the state as it is at that moment. All who call
   * meanwhile share that one write. An unchanged state is skipped unless `always` is set.
   */
  write(state: FleetState, always: boolean): Promise<void> {
    if (always) this.#written = undefined;
    this.#next ??= this.#oneAtATime(async () => {
      this.#next = undefined;
      const members = state.members.map((member) =>
        Object.fromEntries(STORED.map((key) => [key, member[key]])),
      );
      const text = JSON.stringify({ format: FORMAT, fleet: state.fleet, members });
      if (text === this.#written) return;
      this.#written = text;
      await this.documents.write(this.name, JSON.parse(text)).catch((error) => {
        this.#written = undefined;
        throw error;
      });
    });
    return this.#next;
  }
}
