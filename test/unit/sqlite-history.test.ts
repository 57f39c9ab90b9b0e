import { mkdirSync, mkdtempSync, readdirSync, rmSync, utimesSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import sqlite from "node-sqlite3-wasm";
import { expect, onTestFinished, test } from "vitest";
import { SqliteHistory } from "../../src/state/embedded/sqlite-history.ts";

/** Writes a history file by hand, as format 1 was released. */
function released(version) {
  const directory = mkdtempSync(join(tmpdir(), "drover-"));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const path = join(directory, "history.sqlite");
  const database = new sqlite.Database(path);
  database.exec(`create table builds (id integer primary key, drv_path, system, client, machine, attempts, result, message,
      finished_at, queue_seconds, upload_seconds, build_seconds, download_seconds);
    insert into builds values (1, 'x.drv', 's', 'local', 'm', 2, 'built', '', 1800000000000, 1, 2, 3, 4);
    pragma user_version = ${version}`);
  database.close();
  return { directory, path, history: new SqliteHistory(path) };
}

test("a file of format 1 opens whole, even behind the lock of a killed process", async () => {
  const { path, history } = released(1);
  mkdirSync(`${path}.lock`);
  utimesSync(`${path}.lock`, 0, 0);
  const seconds = { queue: 1, upload: 2, build: 3, download: 4 };
  expect(await history.search({ limit: 5 })).toMatchObject([
    { drvPath: "x.drv", attempts: 2, finishedAt: 1_800_000_000_000, seconds },
  ]);
});

test("a file of a later format is refused and left where it is", async () => {
  const { directory, history } = released(99);
  await expect(history.append([], 1)).rejects.toThrow(/later version/);
  expect(readdirSync(directory)).toEqual(["history.sqlite"]);
});
