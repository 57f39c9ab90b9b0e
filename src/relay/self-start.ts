import { spawn } from "node:child_process";
import {
  closeSync,
  fstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  statSync,
} from "node:fs";
import type { Socket } from "node:net";
import { join } from "node:path";
import type { Clock } from "../time/index.ts";
import { checkSocketOwner, type DialRequest, dial } from "./dial.ts";
import { PACKAGE_DIR, stateDir } from "./paths.ts";

const START_TIMEOUT_MS = 30_000;
const POLL_MS = 15;
const MAX_SCANNED_DESCRIPTORS = 1024;
/** A log past this size starts afresh with the next scheduler. */
const MAX_LOG_BYTES = 10 * 1024 * 1024;

interface Started {
  /** Set once it has exited: empty if it merely found another scheduler there first. */
  failure?: string;
}

/**
 * Calls the scheduler, and starts one if none is listening after `startAfterMs`. Of several started
 * at once, all but one leave again.
 */
export async function dialOrStart(
  clock: Clock,
  path: string,
  call: DialRequest,
  startAfterMs = 0,
): Promise<Socket> {
  // Hooks that have lost the same scheduler spread their starts, so that most of them find the
  // first one's.
  const startAt = clock.now() + startAfterMs * (1 + 2 * Math.random());
  const deadline = clock.now() + START_TIMEOUT_MS;
  for (let started: Started | undefined; clock.now() < deadline; await clock.sleep(POLL_MS)) {
    checkSocketOwner(path);
    const socket = await dial(path, call);
    if (socket) return socket;
    if (started?.failure) throw new Error(started.failure);
    if ((!started && clock.now() >= startAt) || started?.failure === "") started = startScheduler();
  }
  throw new Error(`none came up at ${path} within ${START_TIMEOUT_MS / 1000} s`);
}

/**
 * Nix waits until the hook's pipes close and kills its process group, so the scheduler gets
 * neither.
 */
function startScheduler(): Started {
  mkdirSync(stateDir(), { recursive: true, mode: 0o700 });
  const logPath = join(stateDir(), "scheduler.log");
  const size = statSync(logPath, { throwIfNoEntry: false })?.size ?? 0;
  const log = openSync(logPath, size > MAX_LOG_BYTES ? "w" : "a", 0o600);
  // Node passes on inherited descriptors that have high numbers, unless something else is put in
  // their place.
  const [open, nothing] = [openDescriptors(), openSync("/dev/null", "r")];
  const covered = Array.from({ length: Math.max(...open) - 2 }, (_, index) =>
    open.includes(index + 3) ? nothing : "ignore",
  );
  const args = [join(PACKAGE_DIR, "bin/drover.js"), "serve", "--on-demand"];
  const child = spawn(process.execPath, args, {
    detached: true,
    cwd: "/",
    stdio: ["ignore", log, log, ...covered],
  });
  closeSync(log);
  closeSync(nothing);
  child.unref();

  const started: Started = {};
  child.on("error", (error) => {
    started.failure = error.message;
  });
  child.on("exit", (code, signal) => {
    const said = readFileSync(logPath).subarray(size > MAX_LOG_BYTES ? 0 : size);
    started.failure =
      code === 0
        ? ""
        : said
            .toString()
            .trim()
            .replace(/^drover: /, "") || `it ended (${signal ?? code})`;
  });
  return started;
}

/** On Linux, /dev/fd leads into /proc, which a container may lack. */
function openDescriptors(): number[] {
  try {
    return readdirSync("/dev/fd").map(Number);
  } catch {
    return Array.from({ length: MAX_SCANNED_DESCRIPTORS }, (_, fd) => fd).filter(isOpen);
  }
}

function isOpen(fd: number): boolean {
  try {
    return Boolean(fstatSync(fd));
  } catch {
    return false;
  }
}
