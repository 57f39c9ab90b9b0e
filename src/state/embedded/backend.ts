import { join } from "node:path";
import pLimit from "p-limit";
import * as z from "zod";
import type { Clock } from "../../time/index.ts";
import type { Backend, ClusterSession } from "../backend.ts";
import { FileDocuments } from "../documents.ts";
import { EmbeddedSession } from "./cluster-session.ts";
import { SqliteHistory } from "./sqlite-history.ts";

const drainsSchema = z.object({ format: z.literal(1), machines: z.array(z.string()) }).optional();

/** Owns the files in the state directory, which only one scheduler uses at a time. */
export class EmbeddedBackend implements Backend {
  readonly history: SqliteHistory;
  readonly documents: FileDocuments;
  readonly #oneAtATime = pLimit(1);

  constructor(
    directory: string,
    readonly clock: Clock,
  ) {
    this.history = new SqliteHistory(join(directory, "history.sqlite"));
    this.documents = new FileDocuments(directory);
  }

  async drained(): Promise<string[]> {
    const stored = drainsSchema.safeParse(await this.documents.read("drains"));
    if (!stored.success)
      throw new Error(
        `${join(this.documents.directory, "drains.json")} is damaged, or from a later version`,
      );
    return stored.data?.machines ?? [];
  }

  setDrained(machine: string, drained: boolean): Promise<void> {
    return this.#oneAtATime(async () => {
      const others = (await this.drained()).filter((uri) => uri !== machine);
      await this.documents.write("drains", {
        format: 1,
        machines: drained ? [...others, machine] : others,
      });
    });
  }

  async connect(): Promise<ClusterSession> {
    return new EmbeddedSession(this.documents, this.clock);
  }

  async close(): Promise<void> {}
}
