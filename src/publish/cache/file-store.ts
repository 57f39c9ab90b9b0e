import { randomBytes } from "node:crypto";
import { createReadStream, lstatSync } from "node:fs";
import { link, open, opendir, readdir, rm, rmdir, stat, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { makeDirectoryDurably, syncDirectory, unlessAbsent } from "../../state/index.ts";
import { keyParts, type ListedObject, type ObjectBody, type ObjectStore } from "./object-store.ts";
import { readBody } from "./read-body.ts";
import { readSmallObject } from "./read-small-object.ts";

const TEMPORARY_PREFIX = ".drover-tmp-";
/** A temporary file that nobody has written to for this long belongs to a killed process. */
const ABANDONED_AFTER_MS = 60 * 60_000;

const codeOf = (error: unknown): string | undefined => (error as NodeJS.ErrnoException).code;

/** A cache in a directory. It creates nothing until the first `put`. */
export class FileStore implements ObjectStore {
  #swept = false;

  constructor(readonly directory: string) {}

  async put(
    key: string,
    body: ObjectBody,
    _contentType: string,
    signal: AbortSignal,
  ): Promise<"created" | "exists"> {
    signal.throwIfAborted();
    const target = this.#pathOf(key);
    const folder = dirname(target);
    await makeDirectoryDurably(folder, 0o777);
    const temporary = join(folder, TEMPORARY_PREFIX + randomBytes(8).toString("hex"));
    try {
      const file = await open(temporary, "wx");
      try {
        await this.#removeAbandonedFiles(folder, temporary);
        await writeFile(file, Buffer.isBuffer(body) ? body : readBody(body), { signal });
        await file.sync();
      } finally {
        await file.close();
      }
      const outcome = await linkUnlessPresent(temporary, target);
      // After a power cut, a narinfo must not be there without the NAR that was put before it.
      await syncDirectory(folder);
      return outcome;
    } finally {
      await rm(temporary, { force: true });
    }
  }

  async has(key: string, signal: AbortSignal): Promise<boolean> {
    signal.throwIfAborted();
    try {
      await stat(this.#pathOf(key));
      return true;
    } catch (error) {
      if (codeOf(error) === "ENOENT") return false;
      throw error;
    }
  }

  async get(key: string, signal: AbortSignal): Promise<Buffer | undefined> {
    signal.throwIfAborted();
    const path = this.#pathOf(key);
    try {
      return await readSmallObject(createReadStream(path, { signal }), path);
    } catch (error) {
      if (codeOf(error) === "ENOENT") return undefined;
      throw error;
    }
  }

  async *list(folder: string, signal: AbortSignal): AsyncGenerator<ListedObject> {
    const directory = join(this.directory, folder);
    for await (const { name } of (await unlessAbsent(opendir(directory))) ?? []) {
      signal.throwIfAborted();
      const stats = lstatSync(join(directory, name), { throwIfNoEntry: false });
      const key = folder + name + (stats?.isDirectory() ? "/" : "");
      if (stats) yield { key, size: stats.size, modifiedAt: stats.mtimeMs };
    }
  }

  async delete(key: string, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const path = this.#pathOf(key);
    await rm(path, { force: true });
    // After a power cut, a narinfo must not be back without what was deleted after it.
    if (key.endsWith(".narinfo")) await syncDirectory(dirname(path));
    else if (/^(provenance|build-trace-v2)\//.test(key)) await rmdir(dirname(path)).catch(() => {});
  }

  close(): void {}

  #pathOf(key: string): string {
    return join(this.directory, ...keyParts(key));
  }

  /**
   * Runs once for the folder of NARs, where leftovers can be large. `fresh` was just created, and
   * gives the time by the file server's clock.
   */
  async #removeAbandonedFiles(folder: string, fresh: string): Promise<void> {
    if (folder !== join(this.directory, "nar") || this.#swept) return;
    this.#swept = true;
    const now = (await stat(fresh)).mtimeMs;
    const names = (await readdir(folder)).filter((name) => name.startsWith(TEMPORARY_PREFIX));
    for (const path of names.map((name) => join(folder, name))) {
      // Its writer may finish meanwhile, or be another user. Neither should fail this upload.
      const info = await stat(path).catch(() => undefined);
      if (info && now - info.mtimeMs > ABANDONED_AFTER_MS) await rm(path).catch(() => {});
    }
  }
}

/** Unlike a rename, a link fails if the name is taken. */
async function linkUnlessPresent(source: string, target: string): Promise<"created" | "exists"> {
  try {
    await link(source, target);
    return "created";
  } catch (error) {
    if (codeOf(error) === "EEXIST") return "exists";
    throw error;
  }
}
