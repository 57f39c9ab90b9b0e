import { randomUUID } from "node:crypto";
import { closeSync, mkdirSync, openSync, readSync, unlinkSync, writeSync } from "node:fs";
import { join } from "node:path";
import { stateDir } from "./paths.ts";

const MAX_IN_MEMORY = 1024 * 1024;
/** For all connections together. */
const MAX_ON_DISK = 1024 * 1024 * 1024;
const READ_BYTES = 256 * 1024;

let onDisk = 0;

interface FileRange {
  start: number;
  end: number;
}

/**
 * Owns the bytes that a slow client has yet to read, in order. Past a megabyte they wait in a file
 * that has no name, so that neither the build nor the scheduler's memory depends on the client.
 */
export class Backlog {
  #parts: (Buffer | FileRange)[] = [];
  #inMemory = 0;
  #file: { readonly fd: number; size: number } | undefined;

  get isEmpty(): boolean {
    return this.#parts.length === 0;
  }

  /** Returns false if the bytes are `optional` and there is no room for them. */
  push(bytes: Buffer, optional: boolean): boolean {
    if (optional && this.#inMemory >= MAX_IN_MEMORY) return this.#spill(bytes);
    this.#parts.push(bytes);
    this.#inMemory += bytes.length;
    return true;
  }

  shift(): Buffer | undefined {
    const [first] = this.#parts;
    if (!first) return void this.clear();
    if (Buffer.isBuffer(first)) {
      this.#parts.shift();
      this.#inMemory -= first.length;
      return first;
    }
    const bytes = Buffer.allocUnsafe(Math.min(READ_BYTES, first.end - first.start));
    readSync(this.#file?.fd ?? -1, bytes, 0, bytes.length, first.start);
    first.start += bytes.length;
    if (first.start === first.end) this.#parts.shift();
    return bytes;
  }

  clear(): void {
    if (this.#file) closeSync(this.#file.fd);
    onDisk -= this.#file?.size ?? 0;
    this.#file = undefined;
    this.#parts = [];
    this.#inMemory = 0;
  }

  #spill(bytes: Buffer): boolean {
    try {
      this.#file ??= { fd: openNamelessFile(), size: 0 };
      const { fd, size: start } = this.#file;
      if (onDisk > MAX_ON_DISK || writeSync(fd, bytes, 0, bytes.length, start) < bytes.length)
        return false;
      this.#file.size += bytes.length;
      onDisk += bytes.length;
      const last = this.#parts.at(-1);
      if (last && !Buffer.isBuffer(last)) last.end = this.#file.size;
      else this.#parts.push({ start, end: this.#file.size });
      return true;
    } catch {
      return false;
    }
  }
}

function openNamelessFile(): number {
  mkdirSync(stateDir(), { recursive: true, mode: 0o700 });
  const path = join(stateDir(), `.backlog-${randomUUID()}`);
  const fd = openSync(path, "wx+", 0o600);
  unlinkSync(path);
  return fd;
}
