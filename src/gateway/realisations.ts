import { createHash } from "node:crypto";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { readdir, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import { parseStorePath, type Realisation, type StorePath } from "../nix/index.ts";

/**
 * Each number is the version of a format. Both have a file per id, named by the id's hash, whose
 * first line is the path. In version 2, which is the one that is written, signatures follow it.
 */
const DIRECTORIES = ["drover/realisations-2", "drover/realisations-1"];

/**
 * Remembers where floating and deferred outputs ended up. Nix's own table is keyed differently from
 * one version to the next. An entry says nothing about whether its path is still valid.
 */
export class Realisations {
  readonly #directories: readonly string[];

  constructor(storeRoot: string) {
    this.#directories = DIRECTORIES.map((directory) => join(storeRoot, directory));
  }

  get(id: string): StorePath | undefined {
    return this.entry(id)?.path;
  }

  entry(id: string): Realisation | undefined {
    for (const directory of this.#directories) {
      try {
        const lines = readFileSync(join(directory, nameOf(id)), "utf8").split("\n");
        // What follows the last line feed was cut short, if anything does.
        const [path = "", ...signatures] = lines.slice(0, -1);
        return { path: parseStorePath(path), signatures };
      } catch {}
    }
    return undefined;
  }

  /** If the disk is full, the entry is lost and its derivation is built again next time. */
  set(id: string, path: StorePath, signatures: readonly string[] = []): void {
    const old = this.entry(id);
    const kept = old?.path === path ? old.signatures : [];
    const lines = new Set([path, ...kept, ...signatures.filter((each) => !each.includes("\n"))]);
    const [directory = ""] = this.#directories;
    try {
      mkdirSync(directory, { recursive: true });
      writeFileSync(join(directory, nameOf(id)), `${[...lines].join("\n")}\n`);
    } catch {}
  }

  /** Drops the entries of paths that have been collected. */
  async prune(isKept: (path: StorePath) => boolean): Promise<void> {
    for (const directory of this.#directories) {
      for (const name of await readdir(directory).catch(() => [])) {
        const [path] = (await readFile(join(directory, name), "utf8")).split("\n");
        if (!isKept(path as StorePath)) await rm(join(directory, name));
      }
    }
  }
}

function nameOf(id: string): string {
  return createHash("sha256").update(id).digest("hex");
}
