import { spawnSync } from "node:child_process";
import { chmodSync, chownSync, rmSync, statSync, writeFileSync } from "node:fs";
import { prepareSocketPath } from "../relay/index.ts";
import type { Commit } from "./service.ts";

/**
 * Returns a function that lets a group open the socket, or without one, nobody but its owner. The
 * change is tried on a file beside the socket, so that a bad name leaves the socket as it is.
 */
export function prepareSocketGroup(path: string, group: string | undefined): Commit {
  prepareSocketPath(path);
  const gid = group ? groupIdOf(group, `${path}.check-${process.pid}`) : undefined;
  return () => {
    if (!statSync(path, { throwIfNoEntry: false })) return;
    if (gid !== undefined) chownSync(path, -1, gid);
    chmodSync(path, gid === undefined ? 0o600 : 0o660);
  };
}

function groupIdOf(group: string, file: string): number {
  writeFileSync(file, "");
  try {
    const { status, stderr, error } = spawnSync("chgrp", ["--", group, file], { encoding: "utf8" });
    if (status === 0) return statSync(file).gid;
    throw new Error(
      `gateway.group: ${error?.message ?? stderr.trim()}. It must name a group that exists and, ` +
        "unless the scheduler runs as root, has its user as a member",
    );
  } finally {
    rmSync(file);
  }
}
