import { randomUUID } from "node:crypto";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { mkdir, rm } from "node:fs/promises";
import { join } from "node:path";
import * as z from "zod";
import type { Machine } from "../machines/index.ts";
import { parseStorePath, type StorePath } from "../nix/index.ts";
import { type BuilderEntry, type BuildSpec, MachineFault } from "../scheduler/index.ts";
import { writeAtomically } from "../state/index.ts";

/** The number is the version of the format: a JSON file for each copy. */
const DIRECTORY = "second-copies-1";
const fileSchema = z.object({ store: z.string(), machine: z.string(), paths: z.array(z.string()) });

/** Outputs that a rebuild has made on one machine, or is about to make. */
export interface SecondCopy {
  readonly store: string;
  readonly machine: string;
  readonly paths: readonly StorePath[];
  readonly file: string;
  /** Set while its rebuild runs. It cancels that, and resolves once it has cleaned up. */
  preempt?: () => Promise<unknown>;
  deleting?: Promise<string | undefined>;
}

/** Deletes paths from a machine, or throws. */
type Delete = (entry: BuilderEntry, paths: readonly StorePath[]) => Promise<void>;

/** The same for every URI that leads to one store by one host name, whatever the protocol. */
export function storeKey({ uri, address }: Machine): string {
  if (address.kind !== "ssh") return uri;
  return `${address.host}:${address.port ?? 22}${address.remoteStore ?? ""}`;
}

/** Whether a build would read these paths, or take them for its own outputs. */
export function touches({ inputs, derivation }: BuildSpec, paths: readonly StorePath[]): boolean {
  return paths.some(
    (path) => inputs.includes(path) || derivation.outputs.some((output) => output.path === path),
  );
}

/**
 * Owns the list of second copies that may be on builders, and keeps ordinary builds from them. The
 * list is on disk too, since a scheduler can be killed before it has deleted a copy.
 */
export class SecondCopies {
  readonly #directory: string;
  readonly #copies = new Set<SecondCopy>();

  constructor(
    directory: string,
    readonly deleteOn: Delete,
    readonly setProblem: (topic: string, problem: string | undefined) => void,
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
    for (const other of this.#copies)
      if (other.store === store && other.paths.some((path) => paths.includes(path))) return;
    const file = join(this.#directory, `${randomUUID()}.json`);
    const copy = { store, machine: machine.uri, paths, file, preempt };
    this.#copies.add(copy);
    return copy;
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
    this.setProblem(copy.file, undefined);
  }

  /** Deletes a copy and forgets it, or says why it is still there. */
  delete(copy: SecondCopy, entry: BuilderEntry): Promise<string | undefined> {
    copy.deleting ??= this.#delete(copy, entry).finally(() => {
      copy.deleting = undefined;
    });
    return copy.deleting;
  }

  /**
   * Returns nothing if the build may start on the machine now. Otherwise it clears one copy out of
   * the way, or fails with a fault that sends the build elsewhere.
   */
  clearFor(spec: BuildSpec, entry: BuilderEntry): Promise<unknown> | undefined {
    const inTheWay = [...this.#copies].find(
      ({ store, paths }) => store === storeKey(entry.machine) && touches(spec, paths),
    );
    if (!inTheWay) return undefined;
    if (inTheWay.preempt) return inTheWay.preempt();
    return this.delete(inTheWay, entry).then((problem) => {
      if (problem) throw new MachineFault("refused", problem);
    });
  }

  async #delete(copy: SecondCopy, entry: BuilderEntry): Promise<string | undefined> {
    try {
      await this.deleteOn(entry, copy.paths);
      await this.forget(copy);
      return undefined;
    } catch (error) {
      const problem =
        `a rebuild's copy of ${copy.paths.join(" ")} could not be deleted from ${copy.machine}, ` +
        `so builds that use it go elsewhere: ${(error as Error).message}`;
      this.setProblem(copy.file, problem);
      return problem;
    }
  }

  #load(file: string): void {
    try {
      const { store, machine, paths } = fileSchema.parse(JSON.parse(readFileSync(file, "utf8")));
      this.#copies.add({ store, machine, paths: paths.map(parseStorePath), file });
    } catch {
      this.setProblem(file, `${file} is damaged, so a rebuild's copy may be left on a builder`);
    }
  }
}
