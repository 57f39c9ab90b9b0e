import { once } from "node:events";
import { accessSync, constants, lstatSync, mkdirSync, rmSync, statSync } from "node:fs";
import { connect, createServer, type Server } from "node:net";
import { dirname } from "node:path";
import type { Clock } from "../time/index.ts";
import { checkSocketPath } from "./dial.ts";
import { RelayConnection } from "./relay-connection.ts";

/** The lock is held for a few system calls. An older one was left by a process that was killed. */
const STALE_LOCK_MS = 5000;

/**
 * Listens at `path`, in place of any socket that a dead process left. Returns nothing if a live one
 * is there.
 */
export async function listen(
  clock: Clock,
  path: string,
  mode: number,
  onConnection: (relay: RelayConnection) => void,
): Promise<Server | undefined> {
  prepareSocketPath(path);
  const lock = await acquire(clock, `${path}.lock`);
  try {
    if (await isLive(path)) return undefined;
    rmSync(path, { force: true });
    const server = createServer((socket) => RelayConnection.listen(socket, onConnection));
    // The file is made within `listen`, so it is never open to anyone else.
    const umask = process.umask(0o777 & ~mode);
    server.listen({ path, backlog: 4096 });
    process.umask(umask);
    await once(server, "listening");
    return server;
  } finally {
    rmSync(lock, { recursive: true, force: true });
  }
}

/** Makes the socket's directory. Throws if this user could not listen at `path`. */
export function prepareSocketPath(path: string): void {
  checkSocketPath(path);
  mkdirSync(dirname(path), { recursive: true, mode: 0o755 });
  accessSync(dirname(path), constants.W_OK);
  if (lstatSync(path, { throwIfNoEntry: false })?.isSocket() === false)
    throw new Error(`${path} is not a socket`);
}

async function acquire(clock: Clock, lock: string): Promise<string> {
  for (; ; await clock.sleep(10)) {
    try {
      mkdirSync(lock);
      return lock;
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "EEXIST") throw error;
      const since = statSync(lock, { throwIfNoEntry: false })?.mtimeMs ?? clock.now();
      if (Math.abs(clock.now() - since) > STALE_LOCK_MS)
        rmSync(lock, { recursive: true, force: true });
    }
  }
}

async function isLive(path: string): Promise<boolean> {
  const socket = connect(path);
  try {
    await once(socket, "connect");
    return true;
  } catch (error) {
    const { code = "" } = error as NodeJS.ErrnoException;
    if (["ENOENT", "ECONNREFUSED", "ENOTSOCK", "EAGAIN"].includes(code)) return code === "EAGAIN";
    throw error;
  } finally {
    socket.destroy();
  }
}
