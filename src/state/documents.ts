import { mkdir, open, readFile, rename, rm, writeFile } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";

/**
 * Small JSON values that outlive the process. A write that has resolved is durable, and a reader
 * never sees half of one.
 */
export interface Documents {
  /** Returns nothing if it was never written. */
  read(name: string): Promise<unknown>;
  write(name: string, value: unknown): Promise<void>;
}

/** Owns one JSON file per document in a directory. Callers must not overlap writes to one name. */
export class FileDocuments implements Documents {
  constructor(readonly directory: string) {}

  async read(name: string): Promise<unknown> {
    const path = join(this.directory, `${name}.json`);
    try {
      return JSON.parse(await readFile(path, "utf8"));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
      // A parser's message quotes the file, which may hold a key.
      throw error instanceof SyntaxError ? new SyntaxError(`${path} is not JSON`) : error;
    }
  }

  async write(name: string, value: unknown): Promise<void> {
    await makeDirectoryDurably(resolve(this.directory));
    await writeAtomically(
      join(this.directory, `${name}.json`),
      `${JSON.stringify(value, null, 2)}\n`,
      0o600,
    );
  }
}

/** Replaces a file in one step. Once this resolves, the new text survives a power cut. */
export async function writeAtomically(path: string, text: string, mode: number): Promise<void> {
  const unfinished = join(dirname(path), `.${process.pid}.${path.split("/").at(-1)}`);
  try {
    await writeFile(unfinished, text, { mode, flush: true });
    await rename(unfinished, path);
  } catch (error) {
    await rm(unfinished, { force: true }).catch(() => {});
    throw error;
  }
  await syncDirectory(dirname(path));
}

/** A new directory is itself an entry of its parent, which must reach the disk too. */
export async function makeDirectoryDurably(directory: string, mode = 0o700): Promise<void> {
  const topmost = await mkdir(directory, { recursive: true, mode });
  if (topmost === undefined) return;
  for (let made = directory; made.length >= topmost.length; made = dirname(made))
    await syncDirectory(dirname(made));
}

export async function syncDirectory(path: string): Promise<void> {
  try {
    const directory = await open(path, "r");
    await directory.sync().finally(() => directory.close());
  } catch (error) {
    // Some file systems cannot sync a directory, and one that may only be written to cannot be
    // opened.
    if (!["EINVAL", "ENOTSUP", "EACCES"].includes((error as NodeJS.ErrnoException).code ?? ""))
      throw error;
  }
}

/** With a file in the directory's place, nothing has been stored either. */
export function unlessAbsent<T>(reading: Promise<T>): Promise<T | undefined> {
  return reading.catch((error: NodeJS.ErrnoException) =>
    error.code === "ENOENT" || error.code === "ENOTDIR" ? undefined : Promise.reject(error),
  );
}
