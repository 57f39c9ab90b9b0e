import * as z from "zod";
import { nameOf } from "../../nix/index.ts";
import { BackgroundWriter, type Clock, waitAtMost } from "../../time/index.ts";
import type { BuildSpec } from "../task/build-spec.ts";

const DOCUMENT = "killed-builds";
const FORMAT = 1;
const MAX_PACKAGES = 1000;
const MAX_AGE_MS = 30 * 86_400_000;
/** Only a scheduler's first builds wait for the document. A slow database must not stop them. */
const FIRST_READ_WAIT_MS = 250;
/** Other schedulers may have added to the document. */
const READ_AGAIN_MS = 60_000;

const killSchema = z.object({
  package: z.string(),
  system: z.string(),
  machine: z.string(),
  memoryBytes: z.number().optional(),
  time: z.number(),
});
const documentSchema = z.object({ format: z.literal(FORMAT), kills: z.array(killSchema) });
const laterDocumentSchema = z.object({ format: z.number().gt(FORMAT) });

/** The latest time that a package's builder script was killed, and the machine that it was on. */
export type Kill = z.infer<typeof killSchema>;

type PackageBuild = Pick<BuildSpec, "drvPath" | "needs">;

/** What this needs of the state back end. */
export interface KillStorage {
  read(name: string): Promise<unknown>;
  write(name: string, value: unknown): Promise<void>;
}

/** Owns the memory of which packages have run out of memory. It is a hint, and never fails. */
export class KilledBuilds {
  #kills = new Map<string, Kill>();
  #firstRead: Promise<unknown> | undefined;
  #readAt = Number.NEGATIVE_INFINITY;
  readonly #writer: BackgroundWriter;

  constructor(
    readonly clock: Clock,
    readonly storage?: KillStorage,
    /** Called after each attempt to store them, with the reason if it failed. */
    readonly onStored: (problem: string | undefined) => void = () => {},
  ) {
    this.#writer = new BackgroundWriter(clock, () => this.#write(), onStored);
  }

  /** Reads the stored document if that is due. Only the first reading is waited for. */
  async load(): Promise<void> {
    if (this.clock.now() - this.#readAt >= READ_AGAIN_MS) {
      this.#readAt = this.clock.now();
      const reading = this.#read().catch(() => {});
      this.#firstRead ??= waitAtMost(this.clock, FIRST_READ_WAIT_MS, reading);
    }
    await this.#firstRead;
  }

  latest(build: PackageBuild): Kill | undefined {
    if (this.#kills.size === 0) return undefined;
    const kill = this.#kills.get(keyOf(packageOf(build)));
    return kill && this.#isRecent(kill) ? kill : undefined;
  }

  /** Takes effect at once, and is stored in the background. */
  note(build: PackageBuild, machine: string, memoryBytes: number | undefined): void {
    this.#merge([{ ...packageOf(build), machine, memoryBytes, time: this.clock.now() }]);
    this.#writer.schedule();
  }

  async #write(): Promise<void> {
    await this.#read();
    await this.storage?.write(DOCUMENT, { format: FORMAT, kills: [...this.#kills.values()] });
  }

  /** A damaged document counts as empty. One of a later format is refused, so that it stays. */
  async #read(): Promise<void> {
    const stored = await this.storage?.read(DOCUMENT).catch((error: unknown) => {
      if (!(error instanceof SyntaxError)) throw error;
    });
    if (stored === undefined) return;
    if (laterDocumentSchema.safeParse(stored).success)
      throw new Error(`the document "${DOCUMENT}" is from a later version`);
    this.#merge(documentSchema.safeParse(stored).data?.kills ?? []);
  }

  #merge(kills: readonly Kill[]): void {
    const latestFirst = [...kills, ...this.#kills.values()]
      .filter((kill) => this.#isRecent(kill))
      .sort((a, b) => b.time - a.time);
    this.#kills = new Map();
    for (const kill of latestFirst) {
      const key = keyOf(kill);
      if (this.#kills.size < MAX_PACKAGES && !this.#kills.has(key)) this.#kills.set(key, kill);
    }
  }

  #isRecent({ time }: Kill): boolean {
    return this.clock.now() - time < MAX_AGE_MS;
  }
}

/** As in Nix's `parseDrvName`, the version starts at the first dash that a non-letter follows. */
function packageOf({ drvPath, needs }: PackageBuild): Pick<Kill, "package" | "system"> {
  return { package: nameOf(drvPath).replace(/(-[^A-Za-z].*)?\.drv$/, ""), system: needs.system };
}

function keyOf(kill: Pick<Kill, "package" | "system">): string {
  return `${kill.package} ${kill.system}`;
}
