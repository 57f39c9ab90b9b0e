import { spawnSync } from "node:child_process";
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { basename } from "node:path";
import type { LocalNix } from "../stores/index.ts";

// These come from /proc. macOS has none, so each has a second source.

const USUAL_FILE_LIMIT = process.platform === "darwin" ? 256 : 1024;
/** Stands in for "unlimited". */
const MAX_FILE_LIMIT = 2 ** 20;

/** The program that a Nix process runs. `env` is the environment that it gave its hook. */
export function programOf(pid: number, env: LocalNix["env"]): string | undefined {
  const program = fromProc(() => readlinkSync(`/proc/${pid}/exe`));
  if (program) return program;
  // On macOS, ps prints the whole path. A shell leaves the path of what it runs in `_`.
  const listed = spawnSync("/bin/ps", ["-o", "comm=", "-p", String(pid)], {
    encoding: "utf8",
  }).stdout?.trim();
  return [listed, env._].find((path) => path?.startsWith("/") && basename(path).startsWith("nix"));
}

export function workingDirectoryOf(pid: number, env: LocalNix["env"]): string {
  return fromProc(() => readlinkSync(`/proc/${pid}/cwd`)) ?? env.PWD ?? "/";
}

/** `reported` gives what `ulimit -n` says in a child of that process. */
export function fileLimitOf(pid: number, reported: () => string | undefined): number {
  const limits = fromProc(() => readFileSync(`/proc/${pid}/limits`, "utf8"));
  const limit = /^Max open files\s+(\w+)/m.exec(limits ?? "")?.[1] ?? reported();
  return limit === "unlimited"
    ? MAX_FILE_LIMIT
    : Math.min(Number(limit) || USUAL_FILE_LIMIT, MAX_FILE_LIMIT);
}

export function ownFileLimit(): number {
  return fileLimitOf(process.pid, () =>
    spawnSync("/bin/sh", ["-c", "ulimit -n"], { encoding: "utf8" }).stdout?.trim(),
  );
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
