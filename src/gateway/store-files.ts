import {
  closeSync,
  constants,
  existsSync,
  fstatSync,
  lstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  rmdirSync,
  rmSync,
  symlinkSync,
} from "node:fs";
import { lutimes, opendir } from "node:fs/promises";
import {
  baseNameOf,
  type Derivation,
  PATH_NAME,
  parseDerivation,
  type StorePath,
} from "../nix/index.ts";

const BATCH_SIZE = 2000;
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

  /** The time of a path's last status change stands for its last use. Nix takes no notice of it. */
  usedAt(path: StorePath): number {
    return lstatSync(this.#real(path), { throwIfNoEntry: false })?.ctimeMs ?? 0;
  }

  /** Sets the times that Nix gives every file, which changes only that one. */
  async touch(path: StorePath): Promise<void> {
    if (this.has(path)) await lutimes(this.#real(path), 1, 1).catch(() => {});
  }

  /** Makes these paths the roots of that name, in place of the earlier ones. */
  setRoots(name: string, paths: readonly StorePath[]): void {
    const directory = `${this.root}/nix/var/nix/gcroots/drover-pins/${name}`;
    mkdirSync(directory, { recursive: true });
    const old = new Set(readdirSync(directory));
    for (const path of new Set(paths))
      if (!old.delete(baseNameOf(path))) symlinkSync(path, `${directory}/${baseNameOf(path)}`);
    for (const link of old) rmSync(`${directory}/${link}`);
    if (paths.length === 0) rmdirSync(directory);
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
