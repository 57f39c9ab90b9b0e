import { lstatSync, mkdirSync, mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

/**
 * Leaves room for a socket's name, and for the 17 characters that ssh adds to it, within 104 bytes.
 */
const MAX_PARENT_BYTES = 48;

/** Holds control sockets and pinned host keys. */
function privateDirectory(): string {
  const uid = process.geteuid?.();
  for (const parent of [tmpdir(), "/tmp"].filter(
    (path) => Buffer.byteLength(path) <= MAX_PARENT_BYTES,
  )) {
    const directory = join(parent, `drover-ssh-${uid}`);
    try {
      if (!lstatSync(directory, { throwIfNoEntry: false })) mkdirSync(directory, { mode: 0o700 });
      const stats = lstatSync(directory);
      if (stats.isDirectory() && stats.uid === uid && (stats.mode & 0o077) === 0) return directory;
    } catch {
      // The TMPDIR that the scheduler inherited may be gone by now.
    }
  }
  return mkdtempSync("/tmp/drover-ssh-");
}

/** An unused path in a directory that only this user can enter. */
export function privatePath(): string {
  return join(privateDirectory(), crypto.randomUUID().slice(-12));
}
