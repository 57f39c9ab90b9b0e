import { mkdir, readFile, rename, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";

/** Small JSON values that outlive the process. A write that has resolved is durable, and none is ever seen in part. */
export interface Documents {
  /** Returns nothing if it was never written. */
  read(name: string): Promise<unknown>;
  write(name: string, value: unknown): Promise<void>;
}

/** One file each, in the state directory. Callers do not overlap their writes to one name. */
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
    await mkdir(this.directory, { recursive: true, mode: 0o700 });
    await writeAtomically(join(this.directory, `${name}.json`), `${JSON.stringify(value, null, 2)}\n`, 0o600);
  }
}

export async function writeAtomically(path: string, text: string, mode: number): Promise<void> {
  const unfinished = join(dirname(path), `.${process.pid}.${path.split("/").at(-1)}`);
  await writeFile(unfinished, text, { mode, flush: true });
  await rename(unfinished, path);
}
