import { createHash } from "node:crypto";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { readdir, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import { parseStorePath, type StorePath } from "../nix/index.ts";

/** The number is the version of the format: a file per id, named by its hash, that holds a path. */
const DIRECTORY = "drover/realisations-1";

/**
 * Remembers where floating and deferred outputs ended up. Nix's own table is keyed differently from
 * one version to the next. An entry says nothing about whether its path is still valid.
 */
export class Realisations {
  readonly #directory: string;

  constructor(storeRoot: string) {
    this.#directory = join(storeRoot, DIRECTORY);
  }

  get(id: string): StorePath | undefined {
    try {
      return parseStorePath(/^(.*)\n$/.exec(readFileSync(this.#file(id), "utf8"))?.[1] ?? "");
    } catch {
      return undefined;
    }
  }

  /** If the disk is full, the entry is lost and its derivation is built again next time. */
  set(id: string, path: StorePath): void {
    try {
      mkdirSync(this.#directory, { recursive: true });
      writeFileSync(this.#file(id), `${path}\n`);
    } catch {}
  }

  /** Drops the entries of paths that have been collected. */
  async prune(isKept: (path: StorePath) => boolean): Promise<void> {
    for (const name of await readdir(this.#directory).catch(() => [])) {
      const file = join(this.#directory, name);
      if (!isKept((await readFile(file, "utf8")).trim() as StorePath)) await rm(file);
    }
  }

  #file(id: string): string {
    return join(this.#directory, createHash("sha256").update(id).digest("hex"));
  }
}
