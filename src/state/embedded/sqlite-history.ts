import { once } from "node:events";
import { createRequire } from "node:module";
import { extname } from "node:path";
import { Worker } from "node:worker_threads";
import pLimit from "p-limit";
import type { ClientCost, History, HistoryEntry, HistoryFilter } from "../history.ts";
import {
  insertBuilds,
  readBuild,
  readClientCost,
  selectBuilds,
  selectClientCosts,
  trimBuilds,
} from "../history-sql.ts";
import type { Task, TaskResult } from "./sqlite-worker.ts";

/**
 * Owns the worker thread that runs SQLite, whose calls block on the disk. The file is open only
 * during a task.
 */
export class SqliteHistory implements History {
  #worker: Worker | undefined;
  readonly #oneAtATime = pLimit(1);

  constructor(readonly path: string) {}

  async append(entries: readonly HistoryEntry[], keep: number): Promise<void> {
    await this.#enqueue({
      path: this.path,
      statements: [insertBuilds(entries), trimBuilds(keep)],
      writes: true,
    });
  }

  async search(filter: HistoryFilter): Promise<HistoryEntry[]> {
    return (
      await this.#enqueue({
        path: this.path,
        statements: [selectBuilds(filter, "instr")],
        writes: false,
      })
    ).map(readBuild);
  }

  async costsByClient(since: number): Promise<ClientCost[]> {
    const task = { path: this.path, statements: [selectClientCosts(since)], writes: false };
    return (await this.#enqueue(task)).map(readClientCost);
  }

  #enqueue(task: Task): Promise<Record<string, unknown>[]> {
    return this.#oneAtATime(() => this.#perform(task));
  }

  async #perform(task: Task): Promise<Record<string, unknown>[]> {
    this.#worker ??= startWorker().on("error", () => {
      this.#worker = undefined;
    });
    const worker = this.#worker;
    worker.ref();
    worker.postMessage(task);
    const [answer] = (await once(worker, "message")) as [TaskResult];
    worker.unref();
    if ("error" in answer) throw new Error(answer.error);
    return answer.rows;
  }
}

/** Where the sources are run uncompiled, a thread does not inherit the loader. */
function startWorker(): Worker {
  const url = new URL(`./sqlite-worker${extname(import.meta.url)}`, import.meta.url);
  if (url.href.endsWith(".js")) return new Worker(url);
  const loader = createRequire(url)
    .resolve("tsx/esm/api")
    .replace(/\.cjs$/, ".mjs");
  const [api, module] = [loader, url.href].map((text) => JSON.stringify(text));
  return new Worker(
    `import(${api}).then(({ register }) => (register({ tsconfig: false }), import(${module})))`,
    {
      eval: true,
      execArgv: [],
    },
  );
}
