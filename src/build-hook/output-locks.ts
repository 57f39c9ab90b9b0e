import { closeSync, existsSync, openSync, realpathSync, unlinkSync, writeSync } from "node:fs";
import type { BuildSpec } from "../scheduler/index.ts";
import { realPath, type StoreLayout } from "./store-layout.ts";

/**
 * Nix holds each output's lock while its hook runs, so any other process would wait for ever to
 * write that output. This takes the locks away from the Nix process `nixPid`.
 */
export function releaseOutputLocks(
  layout: StoreLayout,
  nixPid: number,
  { drvPath, derivation }: Pick<BuildSpec, "drvPath" | "derivation">,
): void {
  for (const { name, path } of layout.isLocal ? derivation.outputs : []) {
    const lock = `${path ? realPath(layout, path) : `${realPath(layout, drvPath)}.${name}`}.lock`;
    if (!existsSync(lock)) continue;
    try {
      removeLockFile(lock);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "EROFS") throw error;
      removeFromReadOnlyStore(lock, nixPid);
    }
  }
}

/** Does what Nix itself does: the file is unlinked, then marked stale for anyone blocked on it. */
function removeLockFile(file: string): void {
  const fd = openSync(file, "r+");
  try {
    unlinkSync(file);
    writeSync(fd, "d");
  } finally {
    closeSync(fd);
  }
}

/**
 * NixOS mounts the store read-only, and each Nix makes it writable in a mount namespace of its own.
 * /proc leads into that namespace. An absolute symbolic link on the way would lead out again.
 */
function removeFromReadOnlyStore(lock: string, nixPid: number): void {
  try {
    removeLockFile(`/proc/${nixPid}/root${realpathSync(lock)}`);
  } catch (error) {
    throw new Error(
      `the store is mounted read-only, and its lock cannot be reached through Nix's process: ` +
        `${(error as Error).message}. The scheduler must run as root with CAP_SYS_PTRACE, and ` +
        "see that process in /proc",
    );
  }
}
