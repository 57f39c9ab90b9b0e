import { mkdir, mkdtemp, readdir, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import pLimit from "p-limit";
import type { Clock } from "../time/index.ts";

/** The number is the version of the layout: a directory per difference, named by its time. */
const DIRECTORY = "differences-1";

/** Owns the directories that hold both results of rebuilds that differed. */
export class KeptResults {
  readonly #root: string;
  /** The final sizes of directories that are being written. */
  readonly #writing = new Map<string, number>();
  readonly #inTurn = pLimit(1);

  constructor(
    directory: string,
    readonly clock: Clock,
    readonly maxSize: () => number,
  ) {
    this.#root = join(directory, DIRECTORY);
  }

  /**
   * Makes a directory for that many bytes, and deletes the oldest ones to make room. If there can
   * be none, it deletes nothing and throws. The caller must call `finish`.
   */
  begin(bytes: number): Promise<string> {
    return this.#inTurn(async () => {
      let room = this.maxSize() - bytes - sum([...this.#writing.values()]);
      if (room < 0) throw new Error(`their ${bytes} bytes do not fit in rebuilds.keepSize`);
      await mkdir(this.#root, { recursive: true, mode: 0o700 });
      for (const name of (await readdir(this.#root)).sort().reverse()) {
        const older = join(this.#root, name);
        if (this.#writing.has(older)) continue;
        room -= await sizeOf(older);
        if (room < 0) await rm(older, { recursive: true, force: true });
      }
      const time = String(Math.floor(this.clock.now())).padStart(13, "0");
      const directory = await mkdtemp(join(this.#root, `${time}-`));
      this.#writing.set(directory, bytes);
      return directory;
    });
  }

  async finish(directory: string, keep: boolean): Promise<void> {
    if (!keep) await rm(directory, { recursive: true, force: true }).catch(() => {});
    this.#writing.delete(directory);
  }
}

/** Someone may have unpacked results in there, which do not count. */
async function sizeOf(directory: string): Promise<number> {
  const names = (await readdir(directory).catch(() => [])).filter((name) => name.endsWith(".nar"));
  const files = await Promise.all(names.map((name) => stat(join(directory, name))));
  return sum(files.map(({ size }) => size));
}

function sum(numbers: readonly number[]): number {
  return numbers.reduce((total, number) => total + number, 0);
}
