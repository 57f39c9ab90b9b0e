import { join } from "node:path";
import { z } from "zod";
import type { Backend, Link } from "../backend.ts";
import { FileDocuments } from "../documents.ts";
import { EmbeddedLink } from "./link.ts";
import { SqliteHistory } from "./sqlite-history.ts";

const drainsSchema = z.object({ format: z.literal(1), machines: z.array(z.string()) }).optional();

/** Files in the state directory, for one scheduler. */
export class EmbeddedBackend implements Backend {
  readonly history: SqliteHistory;
  readonly documents: FileDocuments;
  #latestChange = Promise.resolve();

  constructor(directory: string) {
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
    const change = async (): Promise<void> => {
      const others = (await this.drained()).filter((uri) => uri !== machine);
      await this.documents.write("drains", {
        format: 1,
        machines: drained ? [...others, machine] : others,
      });
    };
    this.#latestChange = this.#latestChange.then(change, change);
    return this.#latestChange;
  }

  async connect(): Promise<Link> {
    return new EmbeddedLink(this.documents);
  }

  async close(): Promise<void> {}
}
