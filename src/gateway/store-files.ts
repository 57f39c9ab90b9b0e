import {
  closeSync,
  constants,
  existsSync,
  fstatSync,
  lstatSync,
  openSync,
  readFileSync,
} from "node:fs";
import { opendir } from "node:fs/promises";
import { baseNameOf, type Derivation, parseDerivation, type StorePath } from "../nix/index.ts";

const BATCH_SIZE = 2000;
/** Nix keeps its locks beside the paths. A path whose own name ends so is not counted. */
const PATH_NAME = /^[0-9a-df-np-sv-z]{32}-[\w+.?=-]{1,211}(?<!\.lock)$/;
const MAX_DERIVATION_BYTES = 64 * 1024 * 1024;

/** Reads a chroot store from the disk, which is far quicker than asking a Nix process. */
export class StoreFiles {
  constructor(
    readonly root: string,
    readonly storeDir: string,
  ) {}

  /** All paths that are on the disk, valid or not, in batches that fit in memory. */
  async *batches(): AsyncGenerator<StorePath[]> {
    const directory = `${this.root}/nix/store`;
    let batch: StorePath[] = [];
    for await (const { name } of existsSync(directory) ? await opendir(directory) : []) {
      if (!PATH_NAME.test(name)) continue;
      if (batch.push(`${this.storeDir}/${name}` as StorePath) < BATCH_SIZE) continue;
      yield batch;
      batch = [];
    }
    yield batch;
  }

  /** A path that is not on the disk is not valid. One that is there may be half written. */
  has(path: StorePath): boolean {
    return lstatSync(this.#real(path), { throwIfNoEntry: false }) !== undefined;
  }

  readDerivation(drvPath: StorePath): Derivation {
    const file = openSync(this.#real(drvPath), constants.O_RDONLY | constants.O_NOFOLLOW);
    try {
      const stats = fstatSync(file);
      if (!stats.isFile()) throw new Error("it is not a plain file");
      if (stats.size > MAX_DERIVATION_BYTES) throw new Error("it is larger than 64 MiB");
      return parseDerivation(readFileSync(file));
    } finally {
      closeSync(file);
    }
  }

  #real(path: StorePath): string {
    return `${this.root}/nix/store/${baseNameOf(path)}`;
  }
}
