import { randomUUID } from "node:crypto";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { mkdir, rm } from "node:fs/promises";
import { join } from "node:path";
import * as z from "zod";
import type { Machine } from "../machines/index.ts";
import { parseStorePath, type StorePath } from "../nix/index.ts";
import { storeKey } from "../scheduler/index.ts";
import { writeAtomically } from "../state/index.ts";
import type { Quarantine, QuarantinedPaths } from "../stores/index.ts";

/** The number is the version of the format: a JSON file for each copy. */
const DIRECTORY = "second-copies-1";
const fileSchema = z.object({ store: z.string(), machine: z.string(), paths: z.array(z.string()) });

/** Outputs that a rebuild has made on one machine, or is about to make. */
export interface SecondCopy extends QuarantinedPaths {
  readonly machine: string;
  readonly file: string;
  /** Set while its rebuild runs. It cancels that, and resolves once it has cleaned up. */
  preempt?: () => Promise<unknown>;
  deleting?: Promise<string | undefined>;
}

export interface SecondCopiesDeps {
  readonly quarantine: Quarantine;
  /** The client whose builds may use the copies. */
  readonly owner: object;
  /** Deletes a copy from its machine, or throws. */
  deleteFromMachine(copy: SecondCopy): Promise<void>;
  setProblem(topic: string, problem: string | undefined): void;
}

/**
 * Owns the list of second copies that may be on builders, and keeps them in quarantine. The
 * list is on disk too, since a scheduler can be killed before it has deleted a copy.
 */
export class SecondCopies {
  readonly #directory: string;
  readonly #copies = new Set<SecondCopy>();

  constructor(
    directory: string,
    readonly deps: SecondCopiesDeps,
  ) {
    this.#directory = join(directory, DIRECTORY);
    for (const name of existsSync(this.#directory) ? readdirSync(this.#directory) : [])
      if (!name.startsWith(".")) this.#load(join(this.#directory, name));
  }

  /** Those whose rebuild is over. */
  get leftovers(): SecondCopy[] {
    return [...this.#copies].filter(({ preempt }) => !preempt);
  }

  /** Returns nothing if one of the paths is already listed for that machine. */
  claim(
    machine: Machine,
    paths: readonly StorePath[],
    preempt: () => Promise<unknown>,
  ): SecondCopy | undefined {
    const store = storeKey(machine);
    if (this.deps.quarantine.find(store, (path) => paths.includes(path))) return;
    const file = join(this.#directory, `${randomUUID()}.json`);
    return this.#add({ store, machine: machine.uri, paths, file, preempt });
  }

  /** Must have succeeded before the build starts. */
  async persist({ store, machine, paths, file }: SecondCopy): Promise<void> {
    await mkdir(this.#directory, { recursive: true, mode: 0o700 });
    await writeAtomically(file, JSON.stringify({ store, machine, paths }), 0o600);
  }

  /** For a copy that is not there, or that equals the first. */
  async forget(copy: SecondCopy): Promise<void> {
    await rm(copy.file, { force: true }).catch(() => {});
    this.#copies.delete(copy);
    this.deps.quarantine.delete(copy);
    this.deps.setProblem(copy.file, undefined);
  }

  /** Deletes a copy and forgets it, or says why it is still there. */
  delete(copy: SecondCopy): Promise<string | undefined> {
    copy.deleting ??= this.#delete(copy).finally(() => {
      copy.deleting = undefined;
    });
    return copy.deleting;
  }

  #add(facts: Omit<SecondCopy, "owner" | "clear">): SecondCopy {
    const clear = async (): Promise<unknown> => {
      if (copy.preempt) return copy.preempt();
      const problem = await this.delete(copy);
      return problem && Promise.reject(new Error(problem));
    };
    const copy: SecondCopy = { ...facts, owner: this.deps.owner, clear };
    this.#copies.add(copy);
    this.deps.quarantine.add(copy);
    return copy;
  }

  async #delete(copy: SecondCopy): Promise<string | undefined> {
    try {
      await this.deps.deleteFromMachine(copy);
      await this.forget(copy);
      return undefined;
    } catch (error) {
      const problem =
        `a rebuild's copy of ${copy.paths.join(" ")} could not be deleted from ${copy.machine}, ` +
        `so builds that use it go elsewhere: ${(error as Error).message}`;
      this.deps.setProblem(copy.file, problem);
      return problem;
    }
  }

  #load(file: string): void {
    try {
      const { store, machine, paths } = fileSchema.parse(JSON.parse(readFileSync(file, "utf8")));
      this.#add({ store, machine, paths: paths.map(parseStorePath), file });
    } catch {
      this.deps.setProblem(
        file,
        `${file} is damaged, so a rebuild's copy may be left on a builder`,
      );
    }
  }
}
