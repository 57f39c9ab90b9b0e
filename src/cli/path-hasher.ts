import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { createReadStream } from "node:fs";
import { lstat } from "node:fs/promises";
import { text } from "node:stream/consumers";
import { findNixProgram } from "../build-hook/index.ts";
import type { StorePath } from "../nix/index.ts";
import type { PathHasher } from "../publish/index.ts";

const OWNER_MAY_EXECUTE = 0o100;

/**
 * Hashes the files on disk, whatever the store's database says of them. `fileOf` says where a path
 * really is.
 */
export function pathHasher(fileOf: (path: StorePath) => string): PathHasher {
  const nixStore = findNixProgram("nix-store", process.env);
  return {
    async hashNar(path, algorithm) {
      const child = spawn(nixStore, ["--dump", fileOf(path)], {
        stdio: ["ignore", "pipe", "pipe"],
      });
      const [digest, errors, [code]] = await Promise.all([
        hashStream(child.stdout, algorithm),
        text(child.stderr),
        once(child, "close"),
      ]);
      if (code !== 0) throw new Error(`cannot read ${path}: ${errors.trim()}`);
      return digest;
    },

    async hashFile(path, algorithm) {
      const stats = await lstat(fileOf(path));
      if (!stats.isFile() || stats.mode & OWNER_MAY_EXECUTE) return undefined;
      return hashStream(createReadStream(fileOf(path)), algorithm);
    },
  };
}

async function hashStream(chunks: AsyncIterable<Buffer>, algorithm: string): Promise<Buffer> {
  const hash = createHash(algorithm);
  for await (const chunk of chunks) hash.update(chunk);
  return hash.digest();
}
