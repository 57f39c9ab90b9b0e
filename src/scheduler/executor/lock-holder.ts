import { quote } from "shlex";
import { type BasicDerivation, baseNameOf, type StorePath } from "../../nix/index.ts";

// Neither protocol says whether a silent build is running, and the serve protocol does not even
// report a wait for a lock. On Linux, /proc shows who holds the locks on the build's outputs.

/** The unit of start times in /proc, on every Linux. */
const TICK_MS = 10;

export type LockHolder =
  /**
   * Nobody holds them. `nixIsIdle` says that our Nix process was seen, so its locks would have been
   * too.
   */
  | { readonly owner: "nobody"; readonly nixIsIdle: boolean }
  /**
   * `isDaemon` says that our session's Nix has handed the build to a daemon. `wakeups` grows
   * with any output, also without a newline, since the holder sleeps until there is some.
   */
  | {
      readonly owner: "this-build";
      readonly stopped: boolean;
      readonly isDaemon: boolean;
      readonly wakeups: number;
    }
  | { readonly owner: "another-process" };

/** How long ago the session was started, and the build requested. */
export interface Ages {
  readonly sessionMs: number;
  readonly requestMs: number;
}

interface ProcessEntry {
  readonly pid: string;
  readonly parent: string;
  readonly state: string;
  readonly startTick: number;
}

interface OpenFile {
  readonly pid: string;
  readonly path: string;
}

export function lockFilesOf(drvPath: StorePath, { outputs }: BasicDerivation): string[] {
  return outputs.map(({ name, path }) => `${path ?? `${drvPath}.${name}`}.lock`);
}

/**
 * The script lists the locks and the processes, which anyone may read. Where it may also see the
 * open files of those processes, it finds ours by the session's `probePath` among its temporary
 * roots.
 */
export function lockHolderScript(lockFiles: readonly string[], probePath: StorePath): string {
  const names = lockFiles.map((file) => `-e ${quote(baseNameOf(file as StorePath))}`).join(" ");
  return `[ -r /proc/locks ] || exit 0
    exec 2>/dev/null
    echo "now $(cat /proc/self/stat)"
    ls -i ${lockFiles.map(quote).join(" ")}
    while read -r _ kind _ _ pid file _; do
      [ "$kind" = FLOCK ] || continue
      echo "flock $pid \${file##*:}"
      case "$pids " in *" $pid "*) continue ;; esac
      pids="$pids $pid" fds="$fds /proc/$pid/fd" commands="$commands /proc/$pid/cmdline"
      statuses="$statuses /proc/$pid/status"
    done </proc/locks
    ls -l /dev/null $fds | grep -F -e /fd: -e /temproots/ ${names} | while read -r line; do
      case $line in */temproots/*) grep -q ${probePath} "\${line#* -> }" || continue ;; esac
      printf '%s\\n' "$line"
    done
    grep -l -e --serve -e --stdio /dev/null $commands
    grep ^voluntary_ctxt /dev/null $statuses
    cat /proc/[0-9]*/stat`;
}

/** Reads that script's output. Returns nothing where it does not tell. */
export function parseLockHolder(output: string, ages: Ages): LockHolder | undefined {
  const [now] = processesIn(/^now (.*)$/m.exec(output)?.[1] ?? "");
  if (!now) return undefined;
  const processes = processesIn(output);
  const files = openFilesIn(output);
  const roots = files.find(({ path }) => path.includes("/temproots/"));
  // A client on the same host holds a lock of the same name in its own store. In a chroot store,
  // the roots say where ours is.
  const chroot = /^(.+)\/nix\/var\/nix\/temproots\//.exec(roots?.path ?? "")?.[1];
  const inOurStore = ({ pid, path }: OpenFile): boolean =>
    pid === roots?.pid || path.startsWith(`${chroot}/nix/store/`);
  const holderPid =
    files.find((file) => file.path.endsWith(".lock") && inOurStore(file))?.pid ??
    (chroot ? undefined : holderByInode(output));
  if (holderPid === undefined) return { owner: "nobody", nixIsIdle: roots !== undefined };

  const holder = processes.find(({ pid }) => pid === holderPid);
  // Under hidepid, /proc/locks names processes that the user cannot see.
  if (!holder) return undefined;
  if (roots ? holderPid !== roots.pid : predatesRequest(holder, processes, now, ages)) {
    return { owner: "another-process" };
  }
  const isDaemon = !output.includes(`\n/proc/${holderPid}/cmdline\n`);
  const wakeups = Number(
    new RegExp(`^/proc/${holderPid}/status:\\D*(\\d+)`, "m").exec(output)?.[1] ?? 0,
  );
  return { owner: "this-build", stopped: /[Tt]/.test(holder.state), isDaemon, wakeups };
}

function holderByInode(output: string): string | undefined {
  const inodes = [...output.matchAll(/^ *(\d+) \S+\.lock$/gm)].map(([, inode]) => inode);
  return [...output.matchAll(/^flock (\d+) (\d+)$/gm)].find(([, , inode]) =>
    inodes.includes(inode),
  )?.[1];
}

/**
 * The process that serves our session cannot be older than the session, nor its builder script
 * older than the request.
 */
function predatesRequest(
  holder: ProcessEntry,
  processes: readonly ProcessEntry[],
  now: ProcessEntry,
  ages: Ages,
): boolean {
  const ageMs = ({ startTick }: ProcessEntry): number => (now.startTick - startTick - 1) * TICK_MS;
  const children = processes.filter(({ parent, state }) => parent === holder.pid && state !== "Z");
  return (
    ageMs(holder) > ages.sessionMs ||
    (children.length > 0 && children.every((child) => ageMs(child) > ages.requestMs))
  );
}

/** Reads listings of /proc/PID/fd. */
function openFilesIn(output: string): OpenFile[] {
  return [...output.matchAll(/^\/proc\/(\d+)\/fd:((?:\n.* -> .*)+)/gm)].flatMap(
    ([, pid = "", lines = ""]) =>
      [...lines.matchAll(/ -> (.*)/g)].map(([, path = ""]) => ({ pid, path })),
  );
}

/** Reads lines of /proc/PID/stat. The start time is the 22nd field. */
function processesIn(text: string): ProcessEntry[] {
  const lines = text.matchAll(/^(\d+) \(.*\) (\S) (\d+)(?: \S+){17} (\d+) /gm);
  return [...lines].map(([, pid = "", state = "", parent = "", start]) => ({
    pid,
    state,
    parent,
    startTick: Number(start),
  }));
}
