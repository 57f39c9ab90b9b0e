import { closeSync, constants, fstatSync, lstatSync, openSync, readFileSync } from "node:fs";
import { baseNameOf, type Derivation, parseDerivation, type StorePath } from "../nix/index.ts";

const MAX_DERIVATION_BYTES = 64 * 1024 * 1024;

/** Reads a chroot store from the disk, which is far quicker than asking a Nix process. */
export class StoreFiles {
  constructor(readonly root: string) {}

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
