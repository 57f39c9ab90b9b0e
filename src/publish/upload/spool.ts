import { mkdir, mkdtemp, readdir, rm, statfs } from "node:fs/promises";
import { join } from "node:path";
import { isOtherLiveProcess } from "../../state/index.ts";

const MIB = 1024 ** 2;
/** How far a NAR will shrink is not known, so no more than this is asked for beforehand. */
const MAX_ROOM_BYTES = 1024 * MIB;

/** Owns the temporary files of uploads. Each directory is named after its process. */
export class Spool {
  constructor(readonly directory: string) {}

  /** Lends an empty directory. A disk that is nearly full is left to the builds. */
  async use<T>(bytes: number, work: (directory: string) => Promise<T>): Promise<T> {
    await mkdir(this.directory, { recursive: true, mode: 0o700 });
    const { bavail, bsize, blocks } = await statfs(this.directory);
    if (blocks > 0 && bavail * bsize < Math.min(bytes, MAX_ROOM_BYTES)) {
      const free = Math.floor((bavail * bsize) / MIB);
      throw new Error(`the disk of ${this.directory} is full: it has ${free} MiB free`);
    }
    const own = await mkdtemp(join(this.directory, `${process.pid}-`));
    try {
      return await work(own);
    } finally {
      await rm(own, { recursive: true, force: true });
    }
  }

  /** Removes what killed processes have left. To be called before the first `use`. */
  async sweep(): Promise<void> {
    for (const name of await readdir(this.directory).catch(() => [])) {
      if (isOtherLiveProcess(Number.parseInt(name, 10))) continue;
      await rm(join(this.directory, name), { recursive: true, force: true }).catch(() => {});
    }
  }
}
