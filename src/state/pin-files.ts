import { existsSync } from "node:fs";
import { readdir, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import * as z from "zod";
import { makeDirectoryDurably, unlessAbsent, writeAtomically } from "./documents.ts";

/** The number is the version of the format: a JSON file for each pin. */
const DIRECTORY = "pins-1";
/** A pin's name is also that of files. */
const NAME = /^[A-Za-z0-9][\w.@+-]{0,99}$/;
const pinSchema = z.object({
  name: z.string(),
  paths: z.array(z.string()),
  pinnedAt: z.number(),
  client: z.string(),
});

export type Pin = z.infer<typeof pinSchema>;

export function checkPinName(name: string): void {
  if (!NAME.test(name))
    throw new Error(
      "a pin's name is up to 100 letters, digits and ._@+-, and starts with a letter or digit",
    );
}

/** Owns this host's list of pins. */
export class PinFiles {
  readonly #directory: string;

  constructor(stateDir: string) {
    this.#directory = join(stateDir, DIRECTORY);
  }

  /** Throws if one is damaged, since a trim would then delete what it names. */
  async all(): Promise<Pin[]> {
    const names = ((await unlessAbsent(readdir(this.#directory))) ?? []).filter((name) =>
      NAME.test(name.replace(/\.json$/, "")),
    );
    const pins: Pin[] = [];
    for (const file of names.sort().map((name) => join(this.#directory, name))) {
      const text = await readFile(file, "utf8");
      try {
        pins.push(pinSchema.parse(JSON.parse(text)));
      } catch {
        throw new Error(`${file} is damaged. Pin that name again, or unpin it`);
      }
    }
    return pins;
  }

  has(name: string): boolean {
    return existsSync(this.#fileOf(name));
  }

  async set(pin: Pin): Promise<void> {
    await makeDirectoryDurably(this.#directory);
    await writeAtomically(this.#fileOf(pin.name), `${JSON.stringify(pin)}\n`, 0o600);
  }

  delete(name: string): Promise<void> {
    return rm(this.#fileOf(name), { force: true });
  }

  #fileOf(name: string): string {
    checkPinName(name);
    return join(this.#directory, `${name}.json`);
  }
}
