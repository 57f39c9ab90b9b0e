import { existsSync, mkdirSync, renameSync, rmSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { setFlagsFromString } from "node:v8";
import { parentPort } from "node:worker_threads";
import { systemClock } from "../../time/index.ts";
import { ADDED_COLUMNS, GRAPH_COLUMNS, type Row, type Statement } from "../history-sql.ts";

// Optimising SQLite's WebAssembly would cost 40 MB and a sixth of a second, for one small write a
// second. With a flag set, Node compiles its own modules from source, so this thread starts first.
setFlagsFromString("--no-wasm-tier-up --no-wasm-dynamic-tiering --wasm-lazy-validation");
const { default: sqlite } = await import("node-sqlite3-wasm");

/**
 * The file's `user_version` is how many of these it has had. Add to the end, and never edit one.
 */
const MIGRATIONS = [
  `create table builds (
     id integer primary key, drv_path text not null, system text not null, client text not null,
     machine text, attempts integer not null, result text not null, message text not null,
     finished_at integer not null, queue_seconds real not null, upload_seconds real not null,
     build_seconds real not null, download_seconds real not null,
     unique (finished_at, drv_path, queue_seconds)
   )`,
];
/**
 * The driver locks by making a directory, which a killed process leaves behind. No task holds it
 * this long.
 */
const STALE_LOCK_MS = 5000;
const DAMAGED = /malformed|not a database|no such (table|column)|has no column/;

export interface Task {
  readonly path: string;
  /** Run in one transaction. The last one's rows are the result. */
  readonly statements: readonly Statement[];
  readonly writes: boolean;
}

export type TaskResult = { readonly rows: Row[] } | { readonly error: string };

function perform({ path, statements, writes }: Task): Row[] {
  if (!writes && !existsSync(path)) return [];
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  awaitLock(`${path}.lock`);
  const database = new sqlite.Database(path);
  try {
    // With this driver, only a write-ahead log is recovered after a crash, and that needs the
    // exclusive mode.
    database.exec("pragma locking_mode = exclusive; pragma journal_mode = wal; begin");
    const version = Number(database.get("pragma user_version")?.user_version);
    if (version > MIGRATIONS.length) throw new Error("it was written by a later version of Drover");
    for (const [index, migration] of MIGRATIONS.entries()) {
      if (index >= version) database.exec(`${migration}; pragma user_version = ${index + 1}`);
    }
    database.exec(`create table if not exists graphs (id integer primary key, ${GRAPH_COLUMNS})`);
    const columns = database.all("select name from pragma_table_info('builds')");
    for (const [column, type] of Object.entries(ADDED_COLUMNS)) {
      if (!columns.some(({ name }) => name === column))
        database.exec(`alter table builds add column ${column} ${type}`);
    }
    const results = statements.map(({ text, values }) =>
      database.all(text.replaceAll("$", "?"), values),
    );
    database.exec("commit");
    return results.at(-1) ?? [];
  } finally {
    database.close();
  }
}

/** Uses the system's clock, since the file system stamps the lock with that time. */
function awaitLock(lock: string): void {
  for (;;) {
    const held = statSync(lock, { throwIfNoEntry: false });
    if (!held) return;
    if (Math.abs(systemClock.now() - held.mtimeMs) > STALE_LOCK_MS)
      rmSync(lock, { recursive: true, force: true });
    else Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20);
  }
}

/** Renames a damaged file so that it can be rescued. The next write starts a new one. */
function setAside(path: string): string {
  const aside = `${path}.damaged-${systemClock.now()}`;
  for (const suffix of ["", "-wal"])
    if (existsSync(path + suffix)) renameSync(path + suffix, aside + suffix);
  return aside;
}

parentPort?.on("message", (task: Task) => {
  let answer: TaskResult;
  try {
    answer = { rows: perform(task) };
  } catch (error) {
    const { message } = error as Error;
    const remedy = (): string =>
      task.writes ? `It is now ${setAside(task.path)}` : "The next build starts a new one";
    answer = { error: `${task.path}: ${message}${DAMAGED.test(message) ? `. ${remedy()}` : ""}` };
  }
  parentPort?.postMessage(answer);
});
