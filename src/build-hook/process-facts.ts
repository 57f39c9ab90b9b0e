import { existsSync, readdirSync, readFileSync, readlinkSync } from "node:fs";
import { dirname, join } from "node:path";

// These come from /proc. Without it, each has an answer that is safe on most systems.

const USUAL_FILE_LIMIT = process.platform === "darwin" ? 256 : 1024;

/** The `nix-daemon` of the very Nix that a process runs. Another version might migrate the store under it. */
export function nixDaemonOf(pid: number): string {
  const sibling = fromProc(() => join(dirname(readlinkSync(`/proc/${pid}/exe`)), "nix-daemon"));
  return sibling && existsSync(sibling) ? sibling : "nix-daemon";
}

export function workingDirectoryOf(pid: number): string {
  return fromProc(() => readlinkSync(`/proc/${pid}/cwd`)) ?? "/";
}

export function fileLimitOf(pid: number): number {
  const limit = fromProc(() => /^Max open files\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/limits`, "utf8"))?.[1]);
  return Number(limit ?? USUAL_FILE_LIMIT);
}

export function openFilesOf(pid: number): number | undefined {
  return fromProc(() => readdirSync(`/proc/${pid}/fd`).length);
}

export function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EPERM";
  }
}

function fromProc<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
